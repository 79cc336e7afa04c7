"""What a new result changes for those who run an earlier one's controllers.

The two problems are compared as models and not as text, since a key anywhere in a file, or a
neighbour's matrix under an exact hold, can reach any subsystem.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import msgspec
import numpy as np

from common.certificate.check import Verdict
from common.certificate.guarantee import bear_overflows
from common.certificate.stored import StoredTubes
from common.certificate.verify import stored_network
from common.problem.model import Model, Network
from common.results.controllers import controller_data
from common.results.earlier import Earlier
from common.results.record import Answer

_UNREADABLE = ValueError, LookupError, TypeError, AttributeError


class _Law(msgspec.Struct):
    """Parts of an entry that are written into its controller."""

    input_tube: Any = None
    gain: Any = None
    observer: Any = None


class _Viewing(msgspec.Struct):
    view: list[str] = []


def _bits(value: Any) -> Any:
    """Arrays, and records of them, in a form that is equal only if every bit is."""
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if isinstance(value, tuple | list):
        return [_bits(part) for part in value]
    if names := getattr(value, "__dataclass_fields__", None):
        return [_bits(getattr(value, name)) for name in names]
    return value


def _numbers(network: Network, model: Model) -> Any:
    """A model, wherever it stands in its network. Its formula's logic matters only to a guard."""
    predicates = model.formula and (model.formula.matrix, model.formula.by_step)
    sources = [network.models[j].name for j in model.sources]
    return _bits((dataclasses.replace(model, sources=(), formula=None), sources, predicates))


def _cost(model: Model) -> Any:
    return model.cost and _bits((model.cost.weight, model.cost.reference, model.cost.price))


class _Controllers:
    """A result's, made as an export makes them. Tubes are checked only as they are needed."""

    def __init__(self, network: Network, entries: list[bytes]) -> None:
        self.network, self.stored = network, StoredTubes(network, entries)
        self.verdicts: dict[int, Verdict] = {}

    def check(self, names: Iterable[str]) -> None:
        index = self.network.index
        found = self.stored.verdicts(sorted(index[name] for name in names if name in index))
        self.verdicts = {k: own for k, own in found.items() if isinstance(own, Verdict)}

    @property
    def overflows(self) -> bool:
        return any(own.overflow is not None for own in self.verdicts.values())

    def check_whole(self) -> None:
        """Rounding that leaves a contract widens the tolerances of controllers far away."""
        self.check(self.network.index)
        if len(self.verdicts) == len(self.network.models):
            borne = bear_overflows(self.network, self.stored.tube, list(self.verdicts.values()))
            self.verdicts = dict(enumerate(borne))

    def exported(self, name: str) -> Any:
        """All that an exported file holds of a controller; None if its tube is no certificate."""
        verdict = self.verdicts.get(k := self.network.index[name])
        if verdict is None or verdict.faults:
            return None
        tubes, model = self.stored.tube, self.network.models[k]
        law = controller_data(self.network, tubes, k, verdict.leeway, self.verdicts.items())
        of_model = model.own_states, model.outputs, model.inputs, law.period, law.arrivals
        return _bits([of_model, [part for part in law if part is not model]])


class Changes:
    """An earlier result, to compare new ones with."""

    def __init__(self, earlier: Earlier) -> None:
        self.earlier = earlier

    @functools.cached_property
    def _old(self) -> Network | None:
        """Its problem, unless that cannot be read."""
        with contextlib.suppress(*_UNREADABLE):
            head = {key: value for key, value in self.earlier.head.items() if value is not None}
            return stored_network(head | {"problem": msgspec.json.decode(self.earlier.problem)})
        return None

    def cost_has_changed(self, network: Network) -> bool:
        """Of some subsystem that was there before."""
        if not any(model.cost for model in network.models):
            return False
        if (old := self._old) is None:
            return True
        both = (model for model in network.models if model.name in old.index)
        return any(_cost(model) != _cost(old.models[old.index[model.name]]) for model in both)

    def to_deploy(self, network: Network, answer: Answer) -> list[str]:
        """The subsystems whose exported controllers would differ from the earlier ones."""
        entries = {m.name: entry for m, entry in zip(network.models, answer.entries, strict=False)}
        names = [m.name for m in network.models if m.inputs and m.name in entries]
        decode, before = msgspec.json.Decoder(_Law).decode, self.earlier.entries
        alike = {
            name
            for name in before.keys() & names
            if before[name] == entries[name] or decode(before[name]) == decode(entries[name])
        }
        if alike and (old := self._old):
            was = _Controllers(old, [before.get(model.name, b"") for model in old.models])
            now = _Controllers(network, answer.entries)
            kept = _unchanged(was, now, alike & old.index.keys(), overflows=answer.overflows)
            return [name for name in names if name not in kept]
        return names


def _unchanged(
    was: _Controllers, now: _Controllers, names: set[str], *, overflows: bool
) -> set[str]:
    """Those whose exports are the same. One that no change reaches need not be made to tell."""
    reached = _reached(was, now)
    was.check(reached)
    if overflows or was.overflows:
        was.check_whole()
        now.check_whole()
        reached = names
    else:
        now.check(names & reached)
    return {
        name
        for name in names
        if name not in reached or ((old := was.exported(name)) and old == now.exported(name))
    }


def _reached(was: _Controllers, now: _Controllers) -> set[str]:
    """The guarded, and those whose check reads a model or an entry that is not the same in both."""
    old, new = was.network, now.network
    edited = old.index.keys() ^ new.index.keys()
    for name in old.index.keys() & new.index.keys():
        j, k = old.index[name], new.index[name]
        is_same = was.stored.entries[j] == now.stored.entries[k]
        if not is_same or _numbers(old, old.models[j]) != _numbers(new, new.models[k]):
            edited.add(name)
    hearing = (m for m in new.models if any(new.models[j].name in edited for j in m.sources))
    pushed = edited.union(model.name for model in hearing)
    decode = msgspec.json.Decoder(_Viewing).decode
    return pushed.union(
        model.name
        for model, entry in zip(new.models, now.stored.entries, strict=True)
        if model.guarded or not pushed.isdisjoint(decode(entry).view)
    )
