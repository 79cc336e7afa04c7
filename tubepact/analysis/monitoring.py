"""Scoring a trace against a formula."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Array
from common.errors import InputError, suggest
from common.files import PathLike
from common.problem import values
from common.problem.model import Network
from common.problem.reading_keys import read_keys
from common.problem.requirements import read_defines
from common.sheets.steps import Timetable
from common.sheets.table import Keys, Sheet, matching
from common.stl.arithmetic import Expression
from common.stl.coverage import uncovered
from common.stl.grammar import Source
from common.stl.parser import parse
from common.stl.robustness import by_step, holds, values_of
from common.stl.syntax import Node, Signal, atoms
from tubepact.parts import plain
from tubepact.problem import Problem, network_of

_WORD = re.compile(r"(?:`[^`]+`|[\w.])+")


@dataclass(frozen=True)
class Score:
    """A trace's robustness, and the Boolean verdict, which decides at a robustness of exactly 0."""

    robustness: float
    satisfied: bool
    notes: tuple[str, ...] = field(default=(), compare=False, repr=False)
    """Warnings, such as where a `G` with no window covered fewer steps than the trace has."""
    by_step: Array = field(default_factory=lambda: np.zeros(0), compare=False, repr=False)
    """The robustness from each step on, as far as the trace is long enough for the formula."""


class _Columns:
    """A trace's columns by name, read when a formula first asks for them.

    A column with one sample fewer than the rest is an input's, and ends a step early.
    """

    def __init__(self, names: Collection[str], read: Callable[[str], Array], steps: int) -> None:
        self.names, self.read, self.steps = dict.fromkeys(names), read, steps
        self.used: list[Array] = []
        self._found: dict[str, tuple[Signal, bool]] = {}

    def find(self, owner: str | None, name: str) -> tuple[Expression, bool]:
        signal, short = self.locate(owner, name)
        return Expression(terms={signal: 1.0}), short

    def owners(self, name: str) -> list[str]:
        ending = f".{name}"
        if found := [own.removesuffix(ending) for own in self.names if own.endswith(ending)]:
            return found
        raise LookupError(f"the trace has no column like 'subsystem.{name}' to sum")

    def course(self, value: Expression, strict: bool) -> tuple[Expression, None]:
        return value, None

    def locate(self, owner: str | None, name: str) -> tuple[Signal, bool]:
        wanted = name if owner is None else f"{owner}.{name}"
        found = wanted if wanted in self.names else matching(wanted, self.names)
        if found is None:
            raise LookupError(f"the trace has no column '{wanted}'{suggest(wanted, self.names)}")
        if found not in self._found:
            series = self.read(found)
            if len(series) < self.steps - 1:
                raise InputError(
                    f"trace, '{found}': expected {self.steps} samples, found {len(series)}"
                )
            self._found[found] = (0, len(self.used)), len(series) < self.steps
            self.used.append(np.append(series, np.zeros(self.steps - len(series))))
        return self._found[found]

    def require(self, need: int) -> None:
        if self.steps <= need:
            raise InputError(
                f"the formula needs {need + 1} samples, and the trace has {self.steps}"
            )


def monitor(
    formula: str | Problem,
    trace: Mapping[str, ArrayLike] | PathLike,
    *,
    dt: float | None = None,
    define: Mapping[str, str] | None = None,
    decimal: str | None = None,
    time: str | int | Sequence[str | int] | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Score:
    """Score a trace from its first sample.

    Args:
        formula: a formula over the trace's names, or a problem, for its whole formula.
        trace: a series for each name, or a CSV file with a column for each.
        dt: the seconds a step, for bounds with units. A file's times give it too.
        define: named formulas.
        decimal: a CSV file's decimal mark, where the file leaves it in doubt.
        time: the column or columns with a CSV file's times; an empty list takes the rows in order.
        time_format: their `strptime` format.
        time_unit: their unit, if they are numbers: `ns`, `us`, `ms`, `s`, `min`, `h`, `d`, `step`.
        where: by column, the value of the rows to read, if the file stacks several sensors.
    """
    if dt is not None and (dt := values.number(dt, "dt")) <= 0:
        raise InputError(f"dt: expected a positive number of seconds, found {dt:g}")
    if isinstance(trace, Mapping):
        given = {values.text(name, "trace"): plain(series) for name, series in trace.items()}
        lengths = (len(values.listed(s, f"trace, '{n}'", "numbers")) for n, s in given.items())
        steps = max(lengths, default=0)
        columns = _Columns(
            given, lambda name: values.array(given[name], f"trace, '{name}'", (None,)), steps
        )
    else:
        keys = {"time": time, "time_format": time_format, "time_unit": time_unit, "where": where}
        reading = read_keys(plain(keys | {"decimal": decimal}))
        timetable, most = _timetable(formula, trace, dt, define, reading)
        steps, dt = min(timetable.steps, most or timetable.steps), timetable.dt
        columns = _Columns(
            timetable.sheet.known, lambda name: samples(timetable, name, most), steps
        )
    if isinstance(formula, Problem):
        return _against_problem(network_of(formula), columns)
    source = Source(values.text(formula, "the formula"), "the formula")
    root = parse(source, columns, read_defines(dict(define or {})), dt)
    columns.require(root.need)
    found = score(root, lambda signal: columns.used[signal[1]], columns.steps)
    return replace(found, notes=tuple(uncovered(root, columns.steps - 1)))


def _timetable(
    formula: str | Problem,
    path: PathLike,
    dt: float | None,
    define: Mapping[str, str] | None,
    keys: Keys,
) -> tuple[Timetable, int | None]:
    """A trace's file, and the most steps that are read of it."""
    if not isinstance(formula, Problem):
        text = " ".join(map(str, [formula, *dict(define or {}).values()]))
        words = [word.replace("`", "") for word in _WORD.findall(text)]
        return Timetable(Sheet(path, words, keys.decimal), dt, keys), None
    network = network_of(formula)
    sheet = Sheet(path, signal_names(network), keys.decimal)
    most = None if network.timeline.is_endless else network.horizon + 1
    return Timetable(sheet, dt or network.document.get("dt"), keys), most


def samples(timetable: Timetable, name: str, most: int | None) -> Array:
    """A trace's column, or so many steps of it. An input's last cell is empty."""
    steps = min(timetable.steps, most or timetable.steps)
    found, end, is_whole = timetable.column(timetable.sheet.position(name), most or steps + 1)
    if len(found) != most and (not is_whole or len(found) < max(steps - 1, 1)):
        raise InputError(end)
    return found


def signal_names(network: Network) -> list[str]:
    """All that a trace may call a network's signals."""
    full = [f"{model.name}.{name}" for model in network.models for name in model.signals]
    return full + list(network.models[0].signals) * (len(network.models) == 1)


def score(root: Node, series: Callable[[Signal], Array], steps: int) -> Score:
    """A formula's score, given each signal's series."""
    predicates = atoms(root)
    table = values_of(predicates, series, steps)
    each = by_step(root, predicates, table)
    return Score(float(each[0]), holds(root, predicates, table), by_step=each)


def network_scores(network: Network, series: Callable[[Signal], Array], steps: int) -> list[Score]:
    """The score of each of a network's requirements that has a formula."""
    return [
        score(model.formula.on_traces, lambda signal, k=k: series((k, signal[1])), steps)  # type: ignore[misc]
        for k, model in enumerate(network.models)
        if model.formula
    ] + [score(span.on_traces, series, steps) for span in network.spans]


def least_steps(network: Network) -> int:
    """The fewest steps of a run that its formulas can be scored on."""
    if not network.timeline.is_endless:
        return network.horizon
    formulas = [*filter(None, (model.formula for model in network.models)), *network.spans]
    return max([1, *(formula.on_traces.need for formula in formulas)])


def _against_problem(network: Network, columns: _Columns) -> Score:
    steps = network.horizon + 1
    if network.timeline.is_endless:  # the whole trace counts, however long
        steps = columns.steps
    columns.require(least_steps(network))

    def series(signal: Signal) -> Array:
        model = network.models[signal[0]]
        name = model.signals[signal[1]]
        bare = len(network.models) == 1 and name in columns.names
        try:
            (_, position), short = columns.locate(None if bare else model.name, name)
        except LookupError as error:
            raise InputError(error.args[0]) from None
        if short and signal[1] < model.n and columns.steps == steps:
            raise InputError(f"trace, '{model.name}.{name}': its last sample is missing")
        return columns.used[position][:steps]

    scores = network_scores(network, series, steps)
    common = min((len(s.by_step) for s in scores), default=0)
    return Score(
        min((s.robustness for s in scores), default=np.inf),
        all(s.satisfied for s in scores),
        network.coverage,
        np.min([np.full(common, np.inf), *(s.by_step[:common] for s in scores)], axis=0),
    )
