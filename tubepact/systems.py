"""A python-control or SciPy system, as a subsystem's `law`."""

import sys
from typing import Any

import numpy as np

from common.arrays import Array, Table
from common.errors import InputError

_ROUNDING = 1e-11
"""The share of its terms under which a sum is taken for zero."""


def is_system(value: Any) -> bool:
    return hasattr(value, "dt") and (hasattr(value, "to_ss") or hasattr(value, "D"))


def is_continuous_in_scipy(system: Any) -> bool:
    """Such a system has a `dt` of None, which in python-control stands for no timebase."""
    return isinstance(system, getattr(sys.modules.get("scipy.signal"), "lti", ()))


def law_of(system: Any) -> Table:
    """Its matrices, its labels unless they are the default ones, and its step: 0 if continuous."""
    matrices = dict(zip("DABC", _realized(system), strict=True))
    law: Table = {key: matrix.tolist() for key, matrix in matrices.items() if matrix.size}
    m, p = matrices["D"].shape
    for key, kind, letter, count in (("reads", "input", "u", p), ("drives", "output", "y", m)):
        unnamed = [f"{letter}[{k}]" for k in range(count)]
        if (labels := list(getattr(system, f"{kind}_labels", unnamed))) != unnamed:
            law[key] = labels
    if system.dt is None and not is_continuous_in_scipy(system) and "A" in law:
        raise InputError(
            "law: its dt is None; expected 0 for continuous time, or else its step or True"
        )
    return law if system.dt is True or "A" not in law else law | {"dt": float(system.dt or 0)}


def _realized(system: Any) -> list[Array]:
    """D, A, B and C."""
    entries = getattr(system, "ninputs", 1) * getattr(system, "noutputs", 1)
    if hasattr(system, "num") and entries > 1:
        return _from_entries(system)
    try:
        system = system if hasattr(system, "D") else system.to_ss()
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"law: it has no state-space form ({error}); expected a proper system, with any "
            "derivative filtered, as in s / (T s + 1)"
        ) from None
    return [np.atleast_2d(np.asarray(getattr(system, key), float)) for key in "DABC"]


def _from_entries(system: Any) -> list[Array]:
    """A matrix of transfer functions, without the states that are redundant to within rounding.

    A pole that entries share must be one state: of two copies of an integrator, feedback would
    leave the difference adrift.
    """
    from scipy.linalg import block_diag

    m, p = system.noutputs, system.ninputs
    D, A, B, C = zip(*(_realized(system[i, j]) for i in range(m) for j in range(p)), strict=True)
    direct, dynamics = np.reshape(D, (m, p)), block_diag(*A)
    if not dynamics.size:
        return [direct, *[np.zeros((0, 0))] * 3]
    entering = block_diag(*B) @ np.tile(np.eye(p), (m, 1))
    leaving = np.eye(m).repeat(p, axis=1) @ block_diag(*C)
    for _ in range(2):  # what the inputs reach; and then, transposed, what the outputs see
        kept, basis = _reached(dynamics, entering)
        dynamics = (dynamics[kept] @ basis).T
        entering, leaving = (leaving @ basis).T, entering[kept].T
    return [direct, dynamics, entering, leaving]


def _reached(A: Array, B: Array) -> tuple[list[int], Array]:
    """Some states that determine the rest wherever the inputs can lead; and the map to them all."""
    kept, basis, waiting = list[int](), np.zeros((len(A), 0)), list(B.T)
    while waiting:
        new = _less(waiting.pop(0), basis, kept)
        if new.any():
            kept.append(k := int(np.abs(new).argmax()))
            new = new[:, None] / new[k]
            basis = np.hstack([_less(basis, new, [k]), new])
            waiting.append(_cleared(A @ new[:, 0], np.abs(A) @ np.abs(new[:, 0])))
    return kept, basis


def _less(columns: Array, basis: Array, kept: list[int]) -> Array:
    """With those rows eliminated."""
    terms = np.abs(columns) + np.abs(basis) @ np.abs(columns[kept])
    return _cleared(columns - basis @ columns[kept], terms)


def _cleared(sums: Array, terms: Array) -> Array:
    return np.where(np.abs(sums) > _ROUNDING * terms, sums, 0.0)
