"""A subsystem's deviation from its plan, under a linear law.

With a sensor the law has a memory m, which starts at zero. With `dy = y - C xbar - (the noise's
centre)` and `du = u - ubar`:

    du = gain [dy; m]        m+ = observer [dy; m; du]

The closed loop's state z is then `[x - xbar; the noise; m]`. Without a sensor it is `x - xbar`.
"""

from typing import NamedTuple

import numpy as np

from common.arrays import Array, over


class Augmented(NamedTuple):
    """The plant with the law's memory in it: `z+ = A z + B [du; m+]`, and `[dy; m] = C z`."""

    A: Array
    B: Array
    C: Array


def augmented(dynamics: Array, C: Array | None, memory: int) -> Augmented:
    """From the series of `[A B]`."""
    steps, n, signals = dynamics.shape
    if C is None:
        return Augmented(dynamics[..., :n], dynamics[..., n:], np.eye(n))
    size, m = n + len(C) + memory, signals - n
    A, B = np.zeros((steps, size, size)), np.zeros((steps, size, m + memory))
    A[:, :n, :n], B[:, :n, :m] = dynamics[..., :n], dynamics[..., n:]
    B[:, size - memory :, m:] = np.eye(memory)
    reading = np.eye(size)[n:]
    reading[: len(C), :n] = C
    return Augmented(A, B, reading)


def static_gain(gain: Array, observer: Array | None) -> Array:
    """The law as one matrix, from `[dy; m]` to `[du; m+]`."""
    if observer is None:
        return gain
    known = gain.shape[-1]
    update = observer[..., :known] + observer[..., known:] @ gain
    return np.concatenate([over(gain, len(update)), update], axis=-2)


class ClosedLoop(NamedTuple):
    """Series of matrices: `z+ = transition z`, and `[x - xbar; du] = signals z`."""

    transition: Array
    signals: Array


def closed_loop(
    dynamics: Array, C: Array | None, gain: Array, observer: Array | None
) -> ClosedLoop:
    plant = augmented(dynamics, C, 0 if observer is None else observer.shape[1])
    inputs = gain @ plant.C
    states = np.eye(dynamics.shape[1], inputs.shape[2])[None].repeat(len(gain), axis=0)
    transition = plant.A + plant.B @ static_gain(gain, observer) @ plant.C
    return ClosedLoop(transition, np.concatenate([states, inputs], axis=1))


def lifted(states: Array, noise: Array | None, size: int) -> Array:
    """Generators of the states, and beside them those of the noise, as generators of z."""
    if noise is None:
        return states
    n, count = states.shape[-2:]
    front = np.broadcast_shapes(states.shape[:-2], noise.shape[:-2])
    result = np.zeros((*front, size, count + noise.shape[-1]))
    result[..., :n, :count], result[..., n : n + noise.shape[-2], count:] = states, noise
    return result
