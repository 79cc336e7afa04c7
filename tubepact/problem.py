"""A validated problem, and the ways to make another from it."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import msgspec

from common.arrays import Table
from common.errors import InputError, brief
from common.files import PathLike, write_whole
from common.problem import values
from common.problem.build import build
from common.problem.file import read_document, to_toml
from common.problem.model import Network
from common.problem.outline import Outline, outline
from common.problem.parts import Part
from tubepact import notebook
from tubepact.parts import Coupling, Link, Subsystem, fields_of, plain, position_of

_PLURALS = {"subsystems": "subsystem", "couplings": "coupling", "links": "link"}


class Written(NamedTuple):
    """A problem as its author wrote it, before any file was read or anything was discretized."""

    document: Table
    folder: Path = Path()
    """Where its series' files are."""
    is_stored: bool = False
    """Whether it is from a result file, which holds only what was made of the original."""

    def built(self) -> tuple[Network, Written]:
        """Its network; and itself, in a form that outlasts a change of the working folder."""
        return build(self.document, self.folder), self._replace(folder=self.folder.absolute())

    def check_step(self, edited: Table) -> None:
        """Refuse another `dt` where the numbers may have been made for this one."""
        old = self.document
        if not self.is_stored or "dt" not in old or edited.get("dt") == old["dt"]:
            return
        has_memory = any(part.memory for part in outline(old).parts)
        if has_memory or old.get("series") or "discretize" not in old:
            raise InputError(
                f"dt: a result file holds its matrices, laws and series as they are for a step of "
                f"{old['dt']:g} s; expected the problem from its own file, to give it another"
            )


class Problem:
    """A validated network and what it must do. It never changes; `replace` and the
    methods that start with `with` make another, which is what loading its edited file would give.

    With `discretize="euler"` or `"zoh"`, the matrices and the disturbance are those of continuous
    time. Couplings with no entry above `negligible` are then moved into the disturbance. `series`
    has the known signals by name: each a list, or a table of `values` or a `file`, and an `error`.
    Under `zoh`, limits and each `G` hold at every instant, unless `between_steps` is false.
    """

    _network: Network
    _written: Written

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
        self._network, self._written = Written(plain(document)).built()

    @classmethod
    def _of(cls, network: Network, written: Written | None = None) -> Self:
        """With nothing `written`, it is the problem that a result file holds."""
        problem = cls.__new__(cls)
        problem._network = network
        problem._written = written or Written(network.document, is_stored=True)
        return problem

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        """From a table with the problem file's structure. It may hold numpy arrays."""
        return cls._of(*Written(plain(document)).built())

    def to_dict(self) -> dict[str, Any]:
        """The problem in the file's structure: in discrete time, unless it holds between steps."""
        return copy.deepcopy(self._network.document)

    def replace(self, **keys: Any) -> Self:
        """What its file would give with other values for some top-level keys. None removes one."""
        keys = {_PLURALS.get(key.lower(), key.lower()): value for key, value in keys.items()}
        document = plain(self._outline.document | keys)
        self._written.check_step(document)
        return self._of(*self._written._replace(document=document).built())

    @functools.cached_property
    def _outline(self) -> Outline:
        return outline(self._written.document)

    def _tables(self, key: str) -> list[Table]:
        return list(self._outline.document.get(key, ()))

    @property
    def subsystems(self) -> dict[str, Subsystem]:
        """By name, as they were given: in continuous time if they were, and with the defaults."""
        return {part.name: Subsystem(**fields_of(part.entries)) for part in self._outline.parts}

    @property
    def couplings(self) -> tuple[Coupling, ...]:
        """As they were given."""
        return tuple(Coupling(**fields_of(own)) for own in self._tables("coupling"))

    @property
    def links(self) -> tuple[Link, ...]:
        """What each controller hears of other subsystems."""
        return tuple(Link(**fields_of(own)) for own in self._tables("link"))

    def with_subsystem(self, subsystem: Subsystem | str, /, **changes: Any) -> Self:
        """With a subsystem added, or in place of the one of its name; or with some fields changed.

        `problem.with_subsystem("west", spec="G T >= 20")`. A field that is None, in the changes or
        in a `Subsystem`, is left out, whatever the defaults say.
        """
        tables, defaults = self._tables("subsystem"), self._outline.document.get("defaults", {})
        if isinstance(subsystem, str):
            own = dict(tables[k := position_of(subsystem, self._outline.index)])
            gaps = {key for key, value in changes.items() if value is None}
        else:
            name = values.text(changes.get("name", subsystem.name), "name")
            own, k = plain(subsystem), self._outline.index.get(name, len(tables))
            gaps = {key for key in defaults if changes.get(key, own.get(key)) is None}
        for start, other in (("x0", "initial_set"), ("initial_set", "x0")):
            if changes.get(start) is not None:
                own.pop(other, None)
        if gaps := gaps & defaults.keys():  # those defaults move to the tables that use them
            tables = list(map(functools.partial(_with_own, gaps), tables, self._outline.parts))
            defaults = {key: value for key, value in defaults.items() if key not in gaps}
        tables[k : k + 1] = [own | changes]
        return self.replace(subsystem=tables, defaults=defaults or None)

    def without_subsystem(self, name: str) -> Self:
        """Without it, and without its couplings and links."""
        tables, k = self._tables("subsystem"), position_of(name, self._outline.index)
        name = self._outline.parts[k].name
        others = {
            key: [own for own in self._tables(key) if name not in _ends(own)] or None
            for key in ("coupling", "link")
        }
        return self.replace(subsystem=tables[:k] + tables[k + 1 :], **others)

    def with_coupling(self, coupling: Coupling) -> Self:
        """With a coupling added, or in place of those between the same two in that direction."""
        tables, ends = self._tables("coupling"), _ends({"to": coupling.to, "from": coupling.source})
        k = next((k for k, own in enumerate(tables) if _ends(own) == ends), len(tables))
        later = (own for own in tables[k:] if _ends(own) != ends)
        return self.replace(coupling=[*tables[:k], coupling, *later])

    def without_coupling(self, *, to: str, source: str) -> Self:
        """Without the couplings by which `source` enters `to`."""
        tables, ends = self._tables("coupling"), _ends({"to": to, "from": source})
        if len(left := [own for own in tables if _ends(own) != ends]) == len(tables):
            raise InputError(f"there is no coupling to {brief(to)} from {brief(source)}")
        return self.replace(coupling=left or None)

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


def _ends(entries: Table) -> tuple[str, str]:
    """The subsystems that a coupling or a link is to and from."""
    return values.text(entries["to"], "to"), values.text(entries["from"], "source")


def _with_own(keys: set[str], table: Table, part: Part) -> Table:
    """A subsystem's table, with what it takes from these defaults written into it."""
    idle = set() if part.past else {"u0"}
    return table | {key: value for key, value in part.entries.items() if key in keys - idle}


def write_document(path: PathLike, document: dict[str, Any], heading: str = "") -> None:
    """Write a problem's plain data in the format that the file's name asks for."""
    if Path(path).suffix.lower() == ".json":
        write_whole(path, msgspec.json.format(msgspec.json.encode(document), indent=0) + b"\n")
    else:
        write_whole(path, to_toml(document, heading))


def load_problem(path: PathLike) -> Problem:
    """Read a TOML or JSON problem file."""
    written = Written(read_document(path), Path(path).parent)
    try:
        return Problem._of(*written.built())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def network_of(problem: Problem) -> Network:
    """The validated models behind a problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, found {brief(problem)}; see tubepact.load_problem")
    return problem._network
