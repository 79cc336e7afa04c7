"""Checking tubes as a result holds them. Like subsystems are read and checked in one pass.

That pass takes only entries in their usual form. Any other goes through `from_entry`, which says
what is wrong with it.
"""

import contextlib
import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Annotated, Literal

import msgspec
import numpy as np

from common import limits
from common.arrays import Array
from common.certificate.channels import Contract
from common.certificate.check import Verdict, check
from common.certificate.entries import from_entry, has_view
from common.certificate.guarantee import check_one, check_some
from common.certificate.tubes import Dynamics, Reduction, Tube
from common.errors import InputError
from common.problem.model import Network
from common.problem.stacking import model_likeness, piled, stacked_models

_COHORT_ENTRIES = 100_000


class _Zonotope(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    center: list[float]
    generators: list[list[float]]


class _Contract(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    signals: list[str]
    center: list[list[float]]
    size: list[list[float]]


class _Reduction(msgspec.Struct, forbid_unknown_fields=True, frozen=True):
    couplings: Literal["boxed", "exact"]
    memory: Annotated[int, msgspec.Meta(ge=0)]


class _Usual(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """A general tube with a box contract."""

    name: str
    robustness: float | None
    state_tube: msgspec.Raw
    input_tube: msgspec.Raw
    contracts: _Contract
    reduction: _Reduction


_USUAL, _TUBE = msgspec.json.Decoder(_Usual), msgspec.json.Decoder(list[_Zonotope])


def _array(numbers: object, *shape: int) -> Array:
    array = np.array(numbers, float)
    if array.shape[: len(shape)] != shape or not (np.abs(array) <= limits.MAGNITUDE).all():
        raise ValueError("not the usual form")
    return array


def _sections(tubes: list[msgspec.Raw], steps: int, rows: int) -> list[Array]:
    listed = list(zip(*map(_TUBE.decode, tubes), strict=True))
    if len(listed) != steps:
        raise ValueError("not the usual form")
    centers = (_array([z.center for z in step], len(tubes), rows) for step in listed)
    generators = (_array([z.generators for z in step], len(tubes), rows) for step in listed)
    return [np.dstack(pair) for pair in zip(centers, generators, strict=True)]


class StoredTubes:
    """A network's entries, each as JSON. An empty one is missing."""

    def __init__(self, network: Network, entries: Sequence[bytes]) -> None:
        self.network, self.entries = network, entries
        self.tube = functools.lru_cache(maxsize=4096)(self._tube)
        self._usual = functools.cache(self._read_usual)

    def _tube(self, k: int) -> Tube:
        return from_entry(self.network.models[k], msgspec.json.decode(self.entries[k] or b"null"))

    def _read_usual(self, k: int) -> tuple[_Usual, Contract] | None:
        model = self.network.models[k]
        try:
            entry, shape = _USUAL.decode(self.entries[k]), (model.horizon, len(model.seen))
            given, entry.contracts = entry.contracts, _Contract([], [], [])
            center, size = _array([given.center, given.size], 2, *shape)
        except ValueError:
            return None
        named = entry.name == model.name and given.signals == [model.signals[i] for i in model.seen]
        return (entry, Contract(center, size, None)) if named else None

    def claim(self, k: int) -> object:
        """The robustness that an entry claims."""
        if usual := self._usual(k):
            return usual[0].robustness
        return msgspec.json.decode(self.entries[k]).get("robustness")

    def verdicts(self, among: Iterable[int]) -> dict[int, Verdict | InputError]:
        """Of each against its neighbours' contracts, or why it or one of those cannot be read."""
        models, among = self.network.models, list(among)
        groups: dict[Hashable, list[int]] = {}
        for k in among:
            model, usual = models[k], self._usual(k)
            is_plain = model.is_ideal and not model.hidden
            if usual and is_plain and all(map(self._usual, model.sources)):
                widths = tuple([len(models[j].seen) for j in model.sources])
                key = model_likeness(model), model.formula, usual[0].reduction, widths
                groups.setdefault(key, []).append(k)
        found: dict[int, Verdict | InputError] = {}
        for members in groups.values():
            size = max(1, _COHORT_ENTRIES // models[members[0]].tube_entries)
            for some in (members[start : start + size] for start in range(0, len(members), size)):
                found |= self._together(some)
        found |= self._in_views([k for k in among if has_view(self.entries[k])])
        return {k: found.get(k) or self._alone(k) for k in among}

    def _in_views(self, among: list[int]) -> dict[int, Verdict | InputError]:
        found: dict[int, Verdict | InputError] = {}
        views: dict[tuple[str, ...], list[int]] = {}
        for k in among:
            with contextlib.suppress(InputError):  # it is reported when it is checked alone
                views.setdefault(self.tube(k).view, []).append(k)
        for some in views.values():
            try:
                found |= check_some(self.network, self.tube, some, {})
            except InputError as error:
                found |= dict.fromkeys(some, error)
        return found

    def _alone(self, k: int) -> Verdict | InputError:
        try:
            return check_one(self.network, self.tube, k, {})
        except InputError as error:
            return error

    def _contract(self, some: Iterable[int]) -> Contract:
        contracts = [usual[1] for k in some if (usual := self._usual(k))]
        return Contract(piled(c.center for c in contracts), piled(c.size for c in contracts), None)

    def _together(self, some: list[int]) -> dict[int, Verdict]:
        models = [self.network.models[k] for k in some]
        entries, first = [usual[0] for k in some if (usual := self._usual(k))], models[0]
        h, m = first.horizon, len(first.inputs)
        try:
            states = _sections([entry.state_tube for entry in entries], h + 1, first.n)
            inputs = _sections([entry.input_tube for entry in entries], h * bool(m), m)
            inputs += [np.zeros((len(some), m, rows.shape[2])) for rows in states[len(inputs) :]]
            sections = [np.concatenate(pair, axis=1) for pair in zip(states, inputs, strict=True)]
        except ValueError:
            return {}
        given = entries[0].reduction
        reduction = Reduction(given.couplings == "boxed", given.memory)
        sources = [self._contract(own) for own in zip(*(m.sources for m in models), strict=True)]
        with np.errstate(all="ignore"):
            dynamics = Dynamics(stacked_models(models), sources, reduction)
        tube = Tube(sections, self._contract(some), reduction, None)
        verdicts = check(dynamics, tube, self.network.min_robustness, models)
        return dict(zip(some, verdicts, strict=True))
