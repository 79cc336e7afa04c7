"""The negligible couplings in a result. They count for its cost, and for nothing else."""

import functools
from typing import Any

import numpy as np

from common.arrays import Array, Table, at
from common.errors import InputError, brief
from common.problem import values
from common.problem.forever import period_of
from common.problem.model import Dropped, Network
from common.timeline import Timeline


def dropped_entries(network: Network) -> list[Table]:
    """A result's `dropped`. Without a cost it has none, nor where the reader drops them."""
    models, is_priced = network.models, any(model.cost for model in network.models)
    return [
        {"to": models[own.target].name, "from": models[own.source].name}
        | {"gain": own.gain.tolist(), "assumed": own.assumed.tolist()}
        for own in (network.dropped if is_priced and not network.between_steps else ())
    ]


def read_dropped(network: Network, entries: Any) -> tuple[Dropped, ...]:
    index, found = {model.name: k for k, model in enumerate(network.models)}, []
    least = period_of(network.document) if network.timeline.is_endless else network.horizon
    for entry in values.listed(entries, "dropped", "tables"):
        own = values.table(entry, "dropped", ("to", "from", "gain", "assumed"))
        names = [values.text(own.get(key), f"dropped, {key}") for key in ("to", "from")]
        if unknown := [name for name in names if name not in index]:
            raise InputError(f"dropped: unknown subsystem {brief(unknown[0])}")
        target, source = (network.models[index[name]] for name in names)
        shape = len(target.own_states), len(source.own_states) + len(source.inputs)
        gain = values.array(own.get("gain"), "dropped, gain", (None, *shape))
        assumed = values.array(own.get("assumed"), "dropped, assumed", (None, shape[1]))
        if any(1 != len(series) < least for series in (gain, assumed)):
            raise InputError(f"dropped: expected lists of 1, or of at least {least}")
        found.append(Dropped(index[names[0]], index[names[1]], gain, assumed))
    if len({len(series) for own in found for series in (own.gain, own.assumed)} - {1}) > 1:
        raise InputError("dropped: expected its lists over the steps to have one length")
    return tuple(found)


class DroppedCouplings:
    """What they add to the true plant, beyond what the disturbances' centres stand in for."""

    def __init__(self, network: Network) -> None:
        models, rows, columns = network.models, [], []
        self._network, self._first = network, np.cumsum([0, *(len(m.signals) for m in models)])
        for own in network.dropped:
            source = models[own.source]
            given = np.r_[: len(source.own_states), source.n : len(source.signals)]
            rows.append(self._first[own.target] + np.arange(own.gain.shape[1]).repeat(len(given)))
            columns.append(np.tile(self._first[own.source] + given, own.gain.shape[1]))
        self._rows, self._columns = (np.concatenate([self._first[:0], *p]) for p in (rows, columns))
        self._listed = max((max(len(d.gain), len(d.assumed)) for d in network.dropped), default=1)
        self._entries = functools.lru_cache(1)(self._entries_at)

    def _entries_at(self, t: int) -> tuple[Array, Array]:
        dropped = self._network.dropped
        gains = [at(own.gain, t) for own in dropped]
        assumed = [np.tile(at(own.assumed, t), own.gain.shape[1]) for own in dropped]
        return np.concatenate(gains, axis=None), np.concatenate(assumed)

    def pushes(self, signals: list[Array], t: int) -> list[Array]:
        """On each subsystem's signals at the next step, given every one's by step."""
        if not self._network.dropped:
            return []
        period = period_of(self._network.document) if self._listed > 1 else 1
        gains, assumed = self._entries(Timeline(self._listed - period, period).wrap(t))
        now = np.concatenate([own[t] for own in signals])
        pushed = np.bincount(self._rows, gains * (now[self._columns] - assumed), len(now))
        return np.split(pushed.astype(float), self._first[1:-1])
