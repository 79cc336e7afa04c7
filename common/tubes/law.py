"""A linear law as it is designed, in scaled units.

With exact states it is `du = K dx`. With a sensor it is an observer and a gain on its estimate and
on its latest *innovations* `nu = dy - C estimate`:

    du = K estimate + Q_0 nu_t + ... + Q_taps nu_(t-taps)
    estimate+ = A estimate + B du + L nu

With enough taps that is any stabilizing linear law (Youla's parameterization).

A law that the user gives, or that is designed on a view, has no such structure. It is any gain
and any observer of `common.certificate.closed_loop`.
"""

from typing import NamedTuple

import numpy as np

from common.arrays import Array, over
from common.tubes.local import LocalProblem


def scaled_dynamics(problem: LocalProblem) -> Array:
    """The series of `[A B]` in scaled units."""
    units = problem.scale[..., None, None, :]
    scaled: Array = (
        problem.model.dynamics * units / units.swapaxes(-1, -2)[..., : problem.model.n, :]
    )
    return scaled


def output_scale(problem: LocalProblem) -> Array:
    sensor = problem.model.sensor
    assert sensor is not None
    scale = np.abs(sensor.C) @ problem.scale[: problem.model.n]
    return np.where(scale > 0, scale, 1.0)


def scaled_sensor(problem: LocalProblem) -> tuple[Array, Array] | tuple[None, None]:
    """C, and the series of the noise's generators."""
    if (sensor := problem.model.sensor) is None:
        return None, None
    scale = output_scale(problem)[:, None]
    return sensor.C * problem.scale[: problem.model.n] / scale, sensor.noise_generators / scale


class Design(NamedTuple):
    gain: Array
    """The series of K, or with a sensor of `[K Q_0 ... Q_taps]`."""
    L: Array | None = None
    observer: Array | None = None
    """In place of L, for a law of no structure. Its gain is then the closed loop's own."""

    def packed(self) -> bytes:
        """The form in which it travels, and is compared."""
        if self.observer is not None:
            marker = [-self.gain.shape[2]]
            return np.concatenate([marker, self.observer, self.gain], axis=None).tobytes()
        if self.L is None:
            return self.gain.tobytes()
        return np.concatenate([[self.gain.shape[2]], self.L, self.gain], axis=None).tobytes()

    @classmethod
    def unpacked(cls, problem: LocalProblem, data: bytes) -> "Design":
        model, numbers = problem.model, np.frombuffer(data)
        m, n = len(model.inputs), model.n
        if model.sensor is None:
            return cls(numbers.reshape(-1, m, n) if data else np.zeros((1, m, n)))
        if (known := -int(numbers[0])) > 0:
            shape = known - len(model.sensor.C), known + m
            observer, gain = np.split(numbers[1:], [shape[0] * shape[1]])
            return cls(gain.reshape(-1, m, known), None, observer.reshape(1, *shape))
        L, gain = np.split(numbers[1:], [model.sensor.C.size])
        return cls(gain.reshape(-1, m, int(numbers[0])), L.reshape(n, -1))

    def law(self, dynamics: Array, C: Array | None) -> tuple[Array, Array | None]:
        """The gain and the observer of `common.certificate.closed_loop`."""
        if C is None or self.L is None:
            return self.gain, None if self.observer is None else over(self.observer, len(self.gain))
        (p, n), known = C.shape, self.gain.shape[2]
        K, now, past = np.split(self.gain, [n, n + p], axis=2)
        memory, steps = known - p, max(len(dynamics), len(self.gain))
        observer = np.zeros((len(dynamics), memory, known + len(K[0])))
        observer[:, :n, :p], observer[:, :n, known:] = self.L, dynamics[..., n:]
        observer[:, :n, p : p + n] = dynamics[..., :n] - self.L @ C
        if memory > n:
            observer[:, n : n + p, : p + n] = np.hstack([np.eye(p), -C])
            observer[:, n + p :, p + n : known - p] = np.eye(memory - n - p)
        gain = np.concatenate([now, K - now @ C, past], axis=2)
        return over(gain, steps), over(observer, steps)


def scaled_law(problem: LocalProblem, data: bytes) -> tuple[Array, Array | None]:
    return Design.unpacked(problem, data).law(scaled_dynamics(problem), scaled_sensor(problem)[0])


def _units(problem: LocalProblem, memory: int) -> tuple[Array, Array, Array]:
    """Of the inputs, of what the gain acts on, and of the observer's memory."""
    states, inputs = np.split(problem.scale, [problem.model.n])
    if problem.model.sensor is None:
        return inputs, states, states[:0]
    outputs = output_scale(problem)
    remembered = np.append(states, np.resize(outputs, memory))[:memory]
    return inputs, np.append(outputs, remembered), remembered


def unscaled_law(problem: LocalProblem, data: bytes) -> tuple[Array, Array | None]:
    """In the problem's own units, in which the memory's estimate is one of `x - xbar`."""
    gain, observer = scaled_law(problem, data)
    if given := problem.plant.law:  # to the last bit
        return given.gain[None], observer
    inputs, known, memory = _units(problem, 0 if observer is None else observer.shape[1])
    if observer is not None:
        observer = memory[:, None] * observer / np.append(known, inputs)
    return inputs[:, None] * gain / known, observer


def given_law(problem: LocalProblem) -> bytes:
    """The user's own law, as a design."""
    assert problem.model.law is not None
    inputs, known, _ = _units(problem, 0)
    gain = problem.model.law.gain * known / inputs[:, None]
    return Design(gain[None], None, np.zeros((1, 0, len(known) + len(inputs)))).packed()


def packed_law(problem: LocalProblem, gain: Array, observer: Array | None) -> bytes | None:
    """The design behind a law that `unscaled_law` gave, unless it has another form."""
    n, C = problem.model.n, scaled_sensor(problem)[0]
    if C is not None and (
        observer is None or observer.shape[1] < n or (observer.shape[1] - n) % len(C)
    ):
        return None
    inputs, known, memory = _units(problem, 0 if observer is None else observer.shape[1])
    gain = gain * known / inputs[:, None]
    if C is None or observer is None:
        return Design(gain).packed()
    now, K, past = np.split(gain, [len(C), len(C) + n], axis=2)
    L = observer[0, :n, : len(C)] * known[: len(C)] / memory[:n, None]
    return Design(np.concatenate([K + now @ C, now, past], axis=2), L).packed()


def law_equations(problem: LocalProblem) -> tuple[Array, Array]:
    """`rows @ signals = target` in scaled units, which a plan must obey under a given law."""
    model, n = problem.model, problem.model.n
    if model.law is None or model.sensor is None:
        return np.zeros((*problem.scale.shape[:-1], 0, len(model.signals))), np.zeros(0)
    scale = problem.scale.ravel()  # it is stacked alone, if at all
    rows = np.hstack([-model.law.gain @ model.sensor.C, np.eye(len(model.inputs))])
    rows = rows * scale / scale[n:, None]
    return rows.reshape(*problem.scale.shape[:-1], *rows.shape), model.law.offset / scale[n:]
