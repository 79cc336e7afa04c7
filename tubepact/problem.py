"""Problems, as Python objects. Their fields are the problem file's keys."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from common.errors import InputError, brief
from common.files import PathLike, write_whole
from common.problem.build import build, load
from common.problem.file import to_toml
from common.problem.model import Network


@dataclass(frozen=True, eq=False)
class Box:
    """The points between two corners. A limit may use `inf`."""

    lower: ArrayLike
    upper: ArrayLike


@dataclass(frozen=True, eq=False)
class Polytope:
    """The points with `H @ x <= h`."""

    H: ArrayLike
    h: ArrayLike


@dataclass(frozen=True, eq=False)
class Zonotope:
    """The points `center + generators @ zeta` with every `abs(zeta) <= 1`."""

    center: ArrayLike
    generators: ArrayLike


Set = Box | Polytope | Zonotope


@dataclass(frozen=True, eq=False)
class Subsystem:
    """`x+ = A x + B u + couplings + w`. A matrix or set that varies is a list with one a step."""

    name: str
    _: KW_ONLY
    states: Sequence[str]
    A: ArrayLike
    inputs: Sequence[str] = ()
    B: ArrayLike | None = None
    x0: ArrayLike | None = None
    initial_set: Set | None = None
    state_set: Set | Sequence[Set] | None = None
    input_set: Set | Sequence[Set] | None = None
    disturbance_set: Set | Sequence[Set] | None = None
    spec: str | None = None
    Q: ArrayLike | None = None
    R: ArrayLike | None = None
    x_ref: ArrayLike | None = None
    u_ref: ArrayLike | None = None
    state_template: str | ArrayLike | None = None
    input_template: str | ArrayLike | None = None
    C: ArrayLike | None = None
    outputs: Sequence[str] | None = None
    noise_set: Set | Sequence[Set] | None = None
    A_error: ArrayLike | None = None
    B_error: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Coupling:
    """`A x + B u` of the subsystem `source` enters the next state of `to`. The file says `from`."""

    _: KW_ONLY
    to: str
    source: str
    A: ArrayLike | None = None
    B: ArrayLike | None = None
    A_error: ArrayLike | None = None
    B_error: ArrayLike | None = None


def plain(value: Any, depth: int = 0) -> Any:
    """A copy made of tables, lists and numbers, as a file would hold it."""
    if depth > 20:
        raise InputError("the problem: its tables and lists nest too deeply")
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if hasattr(value, "toarray"):  # a sparse matrix
        return value.toarray().tolist()
    if is_dataclass(value):
        names = {f.name: "from" if f.name == "source" else f.name for f in fields(value)}
        value = {key: getattr(value, name) for name, key in names.items()}
    if isinstance(value, Mapping):
        return {key: plain(entry, depth + 1) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple | range):
        return [plain(entry, depth + 1) for entry in value]
    return value


class Problem:
    """A validated network and what it must do. It never changes; `replace` makes another.

    With `discretize="euler"` or `"zoh"`, the matrices and the disturbance are those of continuous
    time. Couplings with no entry above `negligible` are then moved into the disturbance.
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
            "define": define,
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
        """The problem in the file's structure, in discrete time."""
        return copy.deepcopy(self._network.document)

    def replace(self, **keys: Any) -> Self:
        """The same problem with other values for some of its top-level keys."""
        return self.from_dict(self._network.document | keys)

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
