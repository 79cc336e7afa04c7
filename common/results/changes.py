"""What a new result changes for those who run an earlier one's controllers."""

import contextlib
import functools
from collections.abc import Iterable
from typing import Any

import msgspec
import numpy as np

from common.arrays import Table
from common.certificate.guarantee import check_one, full_tube
from common.certificate.law_data import LawData, law_data
from common.certificate.stored import StoredTubes
from common.certificate.tubes import Tube
from common.problem import values
from common.problem.model import Cost, Network
from common.results.earlier import Earlier
from common.results.record import Answer
from common.results.single import neighbourhood

_NOT_IN_CONTROLLERS = ("name", "spec", "define", "objective", "min_robustness")
_LISTS = ("subsystem", "coupling")
_UNREADABLE = ValueError, LookupError, TypeError, AttributeError


class _Law(msgspec.Struct):
    """The part of an entry that its controller is made from."""

    state_tube: Any = None
    input_tube: Any = None
    previous_input_tube: Any = None
    gain: Any = None
    observer: Any = None
    center: Any = None
    radius: Any = None


def _same(old: Any, new: Any) -> bool:
    """Of arrays, or of tuples and lists of them."""
    if isinstance(old, tuple | list):
        return len(old) == len(new) and all(map(_same, old, new))
    return bool(np.array_equal(old, new))


def _exported(law: LawData) -> tuple[Any, ...]:
    """All that an exported file holds of a controller."""
    names = law.model.own_states, law.model.outputs, law.model.inputs
    return names, law.period, law.linear, law.sections, law.limits, law.memory, law.arrivals


def _terms(cost: Cost | None) -> tuple[Any, ...]:
    return (cost.weight, cost.reference, cost.price) if cost else ()


class Changes:
    """A problem beside that of an earlier result. Only the subsystems that differ are read."""

    def __init__(self, network: Network, earlier: Earlier) -> None:
        self.network, self.earlier = network, earlier
        self._head: Table = {}
        self._tables: dict[str, Table] = {}
        self._couplings: dict[str, list[Table]] = {}
        with contextlib.suppress(*_UNREADABLE):  # every subsystem then counts as edited
            self._head, self._tables, self._couplings = _by_subsystem(earlier.problem)

    def value(self, key: str) -> Any:
        """With the next two, this lets `neighbourhood` read the earlier result."""
        return self._head if key == "problem" else self.earlier.head.get(key)

    def subsystem(self, name: str) -> tuple[Table, bytes]:
        return self._tables[name], self.earlier.entries[name]

    def couplings_to(self, name: str) -> list[Table]:
        return self._couplings.get(name, [])

    @functools.cached_property
    def _edited(self) -> list[int]:
        """The subsystems of both problems for which the two do not say the same."""
        head, tables, couplings = _by_subsystem(msgspec.json.encode(self.network.document))
        keys = (head.keys() | self._head.keys()).difference(_NOT_IN_CONTROLLERS)
        everyone = any(head.get(key) != self._head.get(key) for key in keys)
        return [
            k
            for k, name in enumerate(model.name for model in self.network.models)
            if name in self.earlier.entries
            and (
                everyone
                or tables.get(name) != self._tables.get(name)
                or couplings.get(name) != self._couplings.get(name)
            )
        ]

    @functools.cached_property
    def _affected(self) -> set[int]:
        """The edited subsystems, and those that they push.

        Discretizing, a link and a dropped coupling each put a source's numbers into its listener.
        """
        edited, network = set(self._edited), self.network
        listeners = (k for k, m in enumerate(network.models) if not edited.isdisjoint(m.sources))
        pushed = edited.union(listeners, (d.target for d in network.dropped if d.source in edited))
        return {k for k in pushed if network.models[k].name in self.earlier.entries}

    def _before(self, some: list[int]) -> tuple[Network, list[Tube]] | None:
        """These subsystems as they were, in this order; unless that cannot be read."""
        try:
            return neighbourhood(self, [self.network.models[k].name for k in some], formulas=False)
        except _UNREADABLE:
            return None

    def cost_has_changed(self) -> bool:
        """Of some subsystem that was there before."""
        models = self.network.models
        if not self._edited or not any(model.cost for model in models):
            return False
        if (before := self._before(self._edited)) is None:
            return True
        pairs = zip(self._edited, before[0].models, strict=False)
        return not all(_same(_terms(old.cost), _terms(models[k].cost)) for k, old in pairs)

    def to_deploy(self, answer: Answer) -> list[str]:
        """The subsystems whose exported controllers would differ from the earlier ones."""
        models, decode = self.network.models, msgspec.json.Decoder(_Law).decode
        controlled = [k for k, _ in enumerate(answer.entries) if models[k].inputs]
        changed = {
            k
            for k in controlled
            if (old := self.earlier.entries.get(models[k].name, b"{}")) != answer.entries[k]
            and decode(old) != decode(answer.entries[k])
        }
        changed.update(k for k in controlled if models[k].guarded and self._touches(k, answer))
        # The same tube gives another controller under other limits, or another sensor's bias.
        doubtful = self._affected.union(k for k in answer.leeways if changed & {*models[k].sources})
        changed.update(k for k in self._edited if self._was_guarded(k))
        changed.update(self._differing(sorted(doubtful.intersection(controlled) - changed), answer))
        return [models[k].name for k in sorted(changed)]

    def _was_guarded(self, k: int) -> bool:
        return b'"guard":' in self.earlier.entries[self.network.models[k].name]

    def _touches(self, k: int, answer: Answer) -> bool:
        """Whether anything that a guard is made from has changed: the formulas too."""
        models, document = self.network.models, self.network.document
        return (
            k in self._affected
            or any(document.get(key) != self._head.get(key) for key in ("spec", "define"))
            or any(
                msgspec.json.decode(self.earlier.entries.get(models[j].name, b"{}")).get(key)
                != msgspec.json.decode(answer.entries[j]).get(key)
                for j in (k, *models[k].sources)
                for key in ("contracts", "guard")[: 1 + (j == k)]
            )
        )

    def _differing(self, some: list[int], answer: Answer) -> Iterable[int]:
        if not some or (before := self._before(some)) is None:
            yield from some
            return
        old, old_tube, new = (
            before[0],
            before[1].__getitem__,
            StoredTubes(self.network, answer.entries),
        )
        for place, k in enumerate(some):
            tube, leeway = full_tube(self.network, new.tube, k), None
            now = law_data(self.network.models[k], tube, answer.leeways.get(k))
            if not old_tube(place).view:  # a view's boxes have their own room for rounding
                if (verdict := check_one(old, old_tube, place, {})).faults:
                    yield k
                    continue
                leeway = verdict.leeway
            was = law_data(old.models[place], full_tube(old, old_tube, place), leeway)
            if not _same(_exported(was), _exported(now)):
                yield k


def _by_subsystem(problem: bytes) -> tuple[Table, dict[str, Table], dict[str, list[Table]]]:
    """A problem's head, each subsystem's table, and the couplings to each."""
    document: Table = msgspec.json.decode(problem)
    default, couplings = document.get("defaults", {}).get("name"), dict[str, list[Table]]()
    for coupling in document.get("coupling", ()):
        couplings.setdefault(values.text(coupling["to"], "to"), []).append(coupling)
    tables = {values.text(own.get("name", default), "name"): own for own in document["subsystem"]}
    return {key: value for key, value in document.items() if key not in _LISTS}, tables, couplings
