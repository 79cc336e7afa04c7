"""The kinds of linear law, as they are designed, in scaled units.

Each acts on deviations from the plan. It reads the outputs dy, keeps a memory m that starts at
zero, and gives the inputs du. A result holds every kind in one form:

    du = gain [dy; m]        m+ = observer [dy; m; du]
"""

import functools
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from common.arrays import Array, Indices, over


@dataclass(frozen=True, eq=False)
class Law:
    """`du = K dx`, for exact states. The other kinds extend it. Equal numbers make equal laws."""

    gain: Array
    """A series of matrices."""

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @functools.cached_property
    def _key(self) -> bytes:
        return b"".join(array.tobytes() for array in self.arrays().values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Law) and (type(self), self._key) == (type(other), other._key)

    def __hash__(self) -> int:
        return hash(self._key)

    def matrices(self, dynamics: Array, C: Array) -> tuple[Array, Array | None]:
        """The series of the gain and of the observer, on a plant with these `[A B]` and C."""
        return self.gain, None

    def feedback(self, dynamics: Array, C: Array) -> Array:
        """The series of the one matrix from `[dy; m]` to `[du; m+]`."""
        gain, observer = self.matrices(dynamics, C)
        if observer is None:
            return gain
        known = gain.shape[2]
        return np.concatenate([gain, observer[..., :known] + observer[..., known:] @ gain], axis=1)

    def steady(self) -> Self:
        """The constant law that is its mean over the steps at which it acts."""
        gain = self.gain.sum(axis=0) / np.count_nonzero(self.gain, axis=0).clip(1)
        return replace(self, gain=gain[None])

    def at_steps(self, steps: Indices) -> Self:
        """The law that does at each step what this one does at the step that is listed there."""
        series = (pair for pair in self.arrays().items() if pair[1].ndim == 3 and len(pair[1]) > 1)
        return replace(self, **{name: array[steps] for name, array in series})

    def unstructured(self, dynamics: Array, C: Array) -> "Law":
        """The same steady law, with every entry of its `feedback` as a parameter."""
        return self

    @property
    def parameters(self) -> Array:
        """The numbers of a steady law that a design may change."""
        return self.gain.ravel()

    def with_parameters(self, parameters: Array) -> Self:
        return replace(self, gain=parameters.reshape(self.gain.shape))

    def pull_back(self, slope: Array, dynamics: Array, C: Array) -> Array:
        """A gradient in the entries of its `feedback`, as one in its parameters."""
        return slope.ravel()

    def units(self, inputs: Array, outputs: Array, memory: Array) -> Array:
        """For each parameter, the change that gives these inputs from signals of these sizes."""
        return np.ravel(np.append(inputs, memory)[:, None] / np.append(outputs, memory))


@dataclass(frozen=True, eq=False)
class OutputFeedback(Law):
    """Any gain and any observer."""

    observer: Array

    @classmethod
    def of(cls, feedback: Array, inputs: int) -> Self:
        """The steady law with this matrix from `[dy; m]` to `[du; m+]`."""
        update = np.hstack([feedback[inputs:], np.zeros((len(feedback) - inputs, inputs))])
        return cls(feedback[None, :inputs], update[None])

    def matrices(self, dynamics: Array, C: Array) -> tuple[Array, Array]:
        steps = max(len(self.gain), len(self.observer))
        return over(self.gain, steps), over(self.observer, steps)

    def steady(self) -> Self:
        return replace(super().steady(), observer=self.observer.mean(axis=0, keepdims=True))

    @property
    def parameters(self) -> Array:
        return self.feedback(np.zeros(0), np.zeros(0)).ravel()

    def with_parameters(self, parameters: Array) -> Self:
        return self.of(parameters.reshape(-1, self.gain.shape[2]), self.gain.shape[1])


@dataclass(frozen=True, eq=False)
class UsersLaw(OutputFeedback):
    """A law that was given. Its memory is among the model's states, and no design changes it."""

    @property
    def parameters(self) -> Array:
        return np.zeros(0)

    def with_parameters(self, parameters: Array) -> Self:
        return self

    def pull_back(self, slope: Array, dynamics: Array, C: Array) -> Array:
        return np.zeros(0)

    def units(self, inputs: Array, outputs: Array, memory: Array) -> Array:
        return np.zeros(0)


@dataclass(frozen=True, eq=False)
class ObserverLaw(Law):
    """An observer, with a gain on its estimate and on its *innovations* `nu = dy - C estimate`.

        du = K estimate + Q_0 nu_t + ... + Q_taps nu_(t-taps)
        estimate+ = A estimate + B du + L nu

    Its `gain` is `[K Q_0 ... Q_taps]`. With enough taps that is any stabilizing linear law
    (Youla's parameterization).
    """

    L: Array

    def matrices(self, dynamics: Array, C: Array) -> tuple[Array, Array]:
        (p, n), (_, m, known) = C.shape, self.gain.shape
        K, now, past = self.gain[..., :n], self.gain[..., n : n + p], self.gain[..., n + p :]
        memory, steps = known - p, max(len(dynamics), len(self.gain))
        observer = np.zeros((len(dynamics), memory, known + m))
        observer[:, :n, :p], observer[:, :n, known:] = self.L, dynamics[..., n:]
        observer[:, :n, p : p + n] = dynamics[..., :n] - self.L @ C
        if memory > n:
            observer[:, n : n + p, :p], observer[:, n : n + p, p : p + n] = np.eye(p), -C
            observer[:, n + p :, p + n : known - p] = np.eye(memory - n - p)
        gain = np.concatenate([now, K - now @ C, past], axis=2)
        return over(gain, steps), over(observer, steps)

    def unstructured(self, dynamics: Array, C: Array) -> Law:
        return OutputFeedback.of(self.feedback(dynamics, C)[0], self.gain.shape[1])

    @property
    def parameters(self) -> Array:
        return np.append(self.gain, self.L)

    def with_parameters(self, parameters: Array) -> Self:
        gain, L = parameters[: self.gain.size], parameters[self.gain.size :]
        return type(self)(gain.reshape(self.gain.shape), L.reshape(self.L.shape))

    def pull_back(self, slope: Array, dynamics: Array, C: Array) -> Array:
        (p, n), m = C.shape, self.gain.shape[1]
        in_estimate = slope[m : m + n]
        in_gain = slope[:m] + dynamics[0, :, n:].T @ in_estimate
        now, K, past = in_gain[:, :p], in_gain[:, p : p + n], in_gain[:, p + n :]
        L = in_estimate[:, :p] - in_estimate[:, p : p + n] @ C.T
        return np.append(np.hstack([K, now - K @ C.T, past]), L)

    def units(self, inputs: Array, outputs: Array, memory: Array) -> Array:
        states = memory[: len(self.L)]
        read = np.append(states, np.resize(outputs, self.gain.shape[2] - len(states)))
        return np.append(inputs[:, None] / read, states[:, None] / outputs)
