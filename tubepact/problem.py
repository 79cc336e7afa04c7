"""A validated problem, and the ways to make another from it."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import msgspec

from common.arrays import Table
from common.errors import InputError, brief, suggest
from common.files import PathLike, write_whole
from common.problem.build import build, load
from common.problem.file import to_toml
from common.problem.model import Network
from common.problem.outline import outline
from tubepact import notebook
from tubepact.parts import Coupling, Link, Subsystem, coupling_of, link_of, plain, subsystem_of


class Problem:
    """A validated network and what it must do. It never changes; `replace` and the
    methods that start with `with` make another.
    With `discretize="euler"` or `"zoh"`, the matrices and the disturbance are those of continuous
    time. Couplings with no entry above `negligible` are then moved into the disturbance. `series`
    has the known signals by name: each a list, or a table of `values` or a `file`, and an `error`.
    With `between_steps`, limits and each `G` over states hold at every instant.
    """

    _network: Network

    def __init__(
        self,
        subsystems: Iterable[Subsystem],
        couplings: Iterable[Coupling] = (),
        *,
        spec: str | None = None,
        horizon: int | None = None,
        dt: float | None = None,
        name: str | None = None,
        objective: str | None = None,
        min_robustness: float | None = None,
        define: Mapping[str, str] | None = None,
        discretize: str | None = None,
        negligible: float | None = None,
        forever: bool | None = None,
        period: int | None = None,
        series: Mapping[str, Any] | None = None,
        links: Iterable[Link] | None = None,
        between_steps: bool | None = None,
    ) -> None:
        document = {
            "name": name,
            "dt": dt,
            "horizon": horizon,
            "spec": spec,
            "objective": objective,
            "min_robustness": min_robustness,
            "discretize": discretize,
            "negligible": negligible,
            "forever": forever,
            "period": period,
            "series": series,
            "define": define,
            "between_steps": between_steps,
            "link": list(links) if isinstance(links, Iterable) else links,
            "subsystem": list(subsystems) if isinstance(subsystems, Iterable) else subsystems,
            "coupling": list(couplings) if isinstance(couplings, Iterable) else couplings,
        }
        self._network = build(plain(document))

    @classmethod
    def _of(cls, network: Network) -> Self:
        problem = cls.__new__(cls)
        problem._network = network
        return problem

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        """From a table with the problem file's structure. It may hold numpy arrays."""
        return cls._of(build(plain(document)))

    def to_dict(self) -> dict[str, Any]:
        """The problem in the file's structure: in discrete time, unless it has `between_steps`."""
        return copy.deepcopy(self._network.document)

    def replace(self, **keys: Any) -> Self:
        """The same problem with other values for some of its top-level keys.

        One from continuous time is held again, unless the keys bring discrete subsystems or
        couplings, as `to_dict` gives them.
        """
        keys = {"link" if key == "links" else key: value for key, value in keys.items()}
        network, given = self._network, {key.lower() for key in keys}
        if given.isdisjoint(("subsystem", "coupling", "defaults")):
            return self.from_dict(self._given | keys)
        held = network.source and network.source.get("discretize", "none").lower() != "none"
        if (
            held
            and "discretize" not in keys
            and keys.get("dt", network.document["dt"]) != network.document["dt"]
        ):
            raise InputError("dt: the matrices were held for another step; replace dt by itself")
        return self.from_dict(network.document | keys)

    @property
    def _given(self) -> Table:
        """The problem as it was given: in continuous time, if it was."""
        return self._network.source or self._network.document

    @functools.cached_property
    def _parts(self) -> dict[str, Table]:
        return {part.name: part.entries for part in outline(self._given).parts}

    @property
    def subsystems(self) -> dict[str, Subsystem]:
        """By name, as they were given: in continuous time if they were, and with the defaults."""
        return {name: subsystem_of(entries) for name, entries in self._parts.items()}

    @property
    def couplings(self) -> tuple[Coupling, ...]:
        """As they were given."""
        return tuple(map(coupling_of, self._given.get("coupling", ())))

    @property
    def links(self) -> tuple[Link, ...]:
        """What each controller hears of other subsystems."""
        return tuple(map(link_of, self._given.get("link", ())))

    def _position(self, name: str) -> int:
        if name not in self._parts:
            raise InputError(f"unknown subsystem {brief(name)}{suggest(str(name), self._parts)}")
        return self.names.index(name)

    def with_subsystem(self, subsystem: Subsystem | str, /, **changes: Any) -> Self:
        """With a subsystem added, or in place of the one of its name; or with some fields changed.

        `problem.with_subsystem("west", spec="G T >= 20")`. A change to None removes that field.
        """
        given, named = self._given, isinstance(subsystem, str)
        name = subsystem if isinstance(subsystem, str) else changes.get("name", subsystem.name)
        k = self._position(name) if named or name in self._parts else len(self.names)
        own = dict(self._parts[name]) if named else plain(subsystem)
        for start, other in (("x0", "initial_set"), ("initial_set", "x0")):
            if changes.get(start) is not None:
                own.pop(other, None)
        own, tables = plain(own | changes), list(given["subsystem"])
        if not given.get("defaults", {}).keys() <= own.keys():  # no default may fill its gaps
            given, tables = given | {"defaults": None}, list(self._parts.values())
        tables[k : k + 1] = [own]
        return self.from_dict(given | {"subsystem": tables})

    def without_subsystem(self, name: str) -> Self:
        """Without it, and without its couplings and links."""
        tables = list(self._given["subsystem"])
        del tables[self._position(name)]
        left = [c for c in self._given.get("coupling", ()) if name not in (c["to"], c["from"])]
        links = [own for own in self._given.get("link", ()) if name not in (own["to"], own["from"])]
        return self.from_dict(
            self._given | {"subsystem": tables, "coupling": left, "link": links or None}
        )

    def _other_couplings(self, to: str, source: str) -> list[Table]:
        return [c for c in self._given.get("coupling", ()) if (c["to"], c["from"]) != (to, source)]

    def with_coupling(self, coupling: Coupling) -> Self:
        """With a coupling added, or in place of those between the same two in that direction."""
        tables, ends = list(self._given.get("coupling", ())), (coupling.to, coupling.source)
        k = next((k for k, c in enumerate(tables) if (c["to"], c["from"]) == ends), len(tables))
        others = self._other_couplings(*ends)
        return self.from_dict(self._given | {"coupling": [*others[:k], coupling, *others[k:]]})

    def without_coupling(self, *, to: str, source: str) -> Self:
        """Without the couplings by which `source` enters `to`."""
        if len(left := self._other_couplings(to, source)) == len(self._given.get("coupling", ())):
            raise InputError(f"there is no coupling to {brief(to)} from {brief(source)}")
        return self.from_dict(self._given | {"coupling": left})

    def save(self, path: PathLike) -> None:
        """Write the problem: as JSON if the name ends in `.json`, or else as TOML."""
        write_document(path, self._network.document)

    @property
    def horizon(self) -> int:
        """The number of steps; or, for ever, those of the transient and one loop."""
        return self._network.horizon

    @property
    def names(self) -> tuple[str, ...]:
        """The subsystems' names, in order."""
        return tuple(model.name for model in self._network.models)

    @property
    def notes(self) -> tuple[str, ...]:
        """What had to be approximated, always on the safe side."""
        return self._network.notes

    def _repr_html_(self) -> str:
        return notebook.problem_table(self._network)

    def __repr__(self) -> str:
        return f"<Problem: {len(self._network.models)} subsystems, horizon {self.horizon}>"


def write_document(path: PathLike, document: dict[str, Any], heading: str = "") -> None:
    """Write a problem's plain data in the format that the file's name asks for."""
    if Path(path).suffix.lower() == ".json":
        write_whole(path, msgspec.json.format(msgspec.json.encode(document), indent=0) + b"\n")
    else:
        write_whole(path, to_toml(document, heading))


def load_problem(path: PathLike) -> Problem:
    """Read a TOML or JSON problem file."""
    return Problem._of(load(path))


def network_of(problem: Problem) -> Network:
    """The validated models behind a problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, found {brief(problem)}; see tubepact.load_problem")
    return problem._network
