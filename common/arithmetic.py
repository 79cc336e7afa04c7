"""Floating-point sums of products, with a bound on their rounding."""

import numpy as np

from common.arrays import Array

_SPLITTER = 2.0**27 + 1


def gamma(operations: int) -> float:
    """A bound on the relative error of so many operations in a row, with two to spare."""
    return (operations + 2) * 2.0**-53


def _halves(a: Array) -> tuple[Array, Array]:
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def accurate_dot(a: Array, b: Array, *added: Array) -> tuple[Array, Array]:
    """`sum(a * b)` over the last axis plus the added terms, and a bound on its error.

    Every rounding is recovered exactly (Ogita, Rump and Oishi, 2005), so terms that cancel cost no
    accuracy, and the bound is zero when nothing was rounded.
    """
    terms, (a1, a2), (b1, b2) = a * b, _halves(a), _halves(b)
    lost = [a2 * b2 - (((terms - a1 * b1) - a2 * b1) - a1 * b2)]
    extra = [np.broadcast_to(term, terms.shape[:-1])[..., None] for term in added]
    terms = np.concatenate([terms, *extra], axis=-1)
    while (count := terms.shape[-1]) > 1:
        half = count // 2
        sums, errors = _two_sum(terms[..., :half], terms[..., half : 2 * half])
        terms = np.concatenate([sums, terms[..., 2 * half :]], axis=-1)
        lost.append(errors)
    errors = np.concatenate(lost, axis=-1)
    value, rest = _two_sum(terms[..., 0], errors.sum(axis=-1))
    return value, np.abs(rest) + gamma(errors.shape[-1]) * np.abs(errors).sum(axis=-1)
