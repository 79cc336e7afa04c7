"""A problem's formulas, sorted into each subsystem's own and those that span several."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from common import limits
from common.arrays import Array
from common.errors import InputError, brief, suggest
from common.problem import forever, values
from common.problem.model import OwnFormula, Span
from common.problem.outline import Outline
from common.problem.parts import Part
from common.problem.remainder import Form
from common.problem.sensors import outputs_of
from common.problem.series import Series, ShortSeriesError, read_series, repeating
from common.stl.arithmetic import Expression
from common.stl.coverage import uncovered
from common.stl.grammar import KEYWORDS, Source
from common.stl.intervals import by_control_points, lasting_atoms
from common.stl.known import SERIES, Course, course_of
from common.stl.lasso import closed
from common.stl.parser import parse
from common.stl.syntax import Atom, Node, Signal, atoms, conjuncts, junction
from common.stl.tree import extent, unrolled_size
from common.timeline import Timeline

_PartOf = Callable[[int], Part]
"""From the owner of a predicate's signal to the part that has its control points."""


@dataclass(frozen=True)
class Requirements:
    """The network's formula as a conjunction of parts, and the horizon that it is read over."""

    own: list[OwnFormula | None]
    spans: tuple[Span, ...]
    shares: list[Array]
    horizon: int
    coverage: tuple[str, ...]
    """Notes on each `G` with no window that does not cover every step."""
    timeline: Timeline
    series: dict[str, Series]
    lasting: Callable[[], list[Form]]
    """The predicates that `between_steps` is about."""


class _Scope:
    """Bare names are `home`'s signals; `owner.signal` is anyone's."""

    def __init__(self, outline: Outline, home: int | None, series: dict[str, Series]) -> None:
        self.outline, self.home, self.series = outline, home, series
        self.qualified = False

    def find(self, owner: str | None, name: str) -> tuple[Expression, bool]:
        parts, index = self.outline.parts, self.outline.index
        if owner is not None and owner not in index:
            raise LookupError(f"unknown subsystem '{owner}'{suggest(owner, index)}")
        self.qualified |= owner is not None
        home = self.home if owner is None else index[owner]
        if owner is None and name in self.series:
            if home is not None and name in parts[home].signals + outputs_of(parts[home])[0]:
                raise LookupError(f"'{name}' names both a series and a signal; rename one")
            return Expression(terms={(SERIES, list(self.series).index(name)): 1.0}), False
        if home is None:
            example = f"{parts[0].name}.{parts[0].states[0]}"
            raise LookupError(f"unknown signal '{name}'; name its subsystem, as in {example}")
        signals = parts[home].signals
        if name not in signals:
            outputs, C = outputs_of(parts[home])
            if name in outputs:
                row = C[outputs.index(name)].tolist()
                return Expression(terms={(home, k): w for k, w in enumerate(row) if w}), False
            defines = self.outline.document.get("define", ())
            advice = suggest(name, [*dict.fromkeys(signals + outputs), *self.series, *defines])
            raise LookupError(f"unknown signal '{name}' in '{parts[home].name}'{advice}")
        position = signals.index(name)
        return Expression(terms={(home, position): 1.0}), position >= len(parts[home].states)

    def owners(self, name: str) -> list[str]:
        signals = {part.name: part.signals + outputs_of(part)[0] for part in self.outline.parts}
        if found := [owner for owner, own in signals.items() if name in own]:
            return found
        known = {signal for own in signals.values() for signal in own}
        raise LookupError(f"no subsystem has a signal '{name}'{suggest(name, sorted(known))}")

    def course(self, value: Expression, strict: bool) -> tuple[Expression, Course | None]:
        listed = list(self.series.values())
        read = [(w, listed[k]) for (owner, k), w in value.terms.items() if owner == SERIES]
        if not read:
            return value, None
        terms = {signal: w for signal, w in value.terms.items() if signal[0] != SERIES}
        lengths, period = [len(own.values) for _, own in read], read[0][1].period
        steps = max(lengths) if period else min(lengths)
        known = [(weight, *own.over(steps, "a formula")) for weight, own in read]
        constant, offsets = course_of(value.constant, known, alone=not terms, strict=strict)
        pairs = zip(read, known, strict=True)
        strays = tuple((own.name, w * error) for (_, own), (w, _, error) in pairs if error.any())
        return Expression(constant, terms), Course(offsets, period, strays)


def read_defines(table: object) -> dict[str, Source]:
    """The named formulas, parsed."""
    if not isinstance(table, dict):
        raise InputError(f"define: expected a table of named formulas, found {brief(table)}")
    defines = {}
    for key, text in table.items():
        name = values.name(key, "define")
        if name in KEYWORDS:
            raise InputError(f"define.{name}: '{name}' is a word of the formula language")
        defines[name] = Source(values.text(text, f"define.{name}"), f"define.{name}")
    return defines


def read(outline: Outline, loop: Timeline | None = None, *, between: bool = False) -> Requirements:
    """Parse every formula. Subsystems with the same text and the same names share the work.

    A problem that runs for ever gets the given loop, or else the first that suits it. With
    `between`, the formulas are rewritten over the parts' control points.
    """
    return _read(outline, loop, read_series(outline), between)


def _read(
    outline: Outline, loop: Timeline | None, series: dict[str, Series], between: bool
) -> Requirements:
    document, parts = outline.document, outline.parts
    defines = read_defines(document.get("define", {}))
    own: list[list[Node]] = [[] for _ in parts]
    spanning: list[Node] = []
    written: list[tuple[Node, str]] = []

    def add(text: str, place: str, home: int | None) -> bool:
        """File a formula's parts under their owners; say whether it named no subsystem."""
        scope = _Scope(outline, 0 if len(parts) == 1 else home, series)
        root = parse(Source(text, place), scope, defines, outline.dt)
        written.append((root, place))
        for piece in conjuncts(root):
            owner = next(iter(piece.owners), home or 0)
            (spanning if len(piece.owners) > 1 else own[owner]).append(piece)
        return not scope.qualified

    reusable: dict[object, list[Node]] = {}
    for k, part in enumerate(parts):
        if "spec" in part.entries:
            place = f"{part.place}, spec"
            measured = repr([part.entries.get("C"), part.entries.get("outputs")])
            key = values.text(part.entries["spec"], place), part.signals, len(part.states), measured
            before = len(own[k])
            if key in reusable:
                own[k] += reusable[key]
            elif add(key[0], place, k):
                reusable[key] = own[k][before:]
    if "spec" in document:
        add(values.text(document["spec"], "spec"), "spec", None)

    roots = [root for root, _ in written]
    if forever.is_forever(document, roots):
        if any(own.period is None for own in series.values()):  # they repeat, so read them again
            forever.listed_steps(outline)
            return _read(outline, loop, repeating(series, forever.period_of(document)), between)
        forever.check_loop(outline, loop := loop or forever.first_loop(outline, roots))
        ended = [(closed(root, loop), place) for root, place in written]
        horizon = _within_limits(outline, ended, loop.horizon)
    elif loop and loop.is_endless:
        raise InputError("loop: expected it only for a problem that runs for ever")
    else:
        horizon = _within_limits(outline, written, _horizon(outline, written))
        for root, place in written if series else ():
            _check_courses(root, place, horizon)
    timeline = loop if loop and loop.is_endless else Timeline(horizon)
    shared: dict[object, OwnFormula | None] = {}
    formulas = []
    for pieces, part in zip(own, parts, strict=True):
        if (kind := (*pieces, len(part.signals), part.enclosed, part.held)) not in shared:
            part_of = (lambda _, part=part: part) if between else None
            shared[kind] = _own_formula(pieces, len(part.signals), timeline, part_of)
        formulas.append(shared[kind])

    def lasting() -> list[Form]:
        found = [Form(a.terms, a.constant) for root in spanning for a in lasting_atoms(root)]
        atoms_of = functools.cache(lasting_atoms)
        for k, pieces in enumerate(own):  # like subsystems share their atoms
            for atom in (atom for root in pieces for atom in atoms_of(root)):
                found.append(Form({(k, at): w for (_, at), w in atom.terms.items()}, atom.constant))
        return found

    notes = (note for root in roots if not timeline.is_endless for note in uncovered(root, horizon))
    coverage = tuple(dict.fromkeys(notes))
    spans, shares = _spans(spanning, parts, timeline, parts.__getitem__ if between else None)
    return Requirements(formulas, spans, shares, horizon, coverage, timeline, series, lasting)


def _check_courses(root: Node, place: str, horizon: int) -> None:
    for node, (_, last) in extent(root, horizon)[1].items():
        if isinstance(node, Atom) and node.course and len(node.course.offsets) <= last:
            raise ShortSeriesError(
                f"{place}: `{node.text}` is read up to step {last}, so its series needs {last + 1} "
                f"values; found {len(node.course.offsets)}",
                len(node.course.offsets),
            )


def _horizon(outline: Outline, written: list[tuple[Node, str]]) -> int:
    need, neediest = max(((root.need, place) for root, place in written), default=(0, ""))
    limits.HORIZON.check(need, f"{neediest}, the steps that it needs")
    if "horizon" not in outline.document and need == 0:
        raise InputError("horizon: missing, and no formula looks ahead; expected a number of steps")
    horizon = values.whole(outline.document.get("horizon", need), "horizon", 1)
    if horizon < need:
        raise InputError(
            f"horizon: {horizon} is too short; expected at least {need} for {neediest}"
        )
    return horizon


def _within_limits(outline: Outline, written: list[tuple[Node, str]], horizon: int) -> int:
    limits.HORIZON.check(horizon, "horizon")
    signals = sum(len(part.signals) for part in outline.parts)
    limits.NETWORK_SIZE.check((horizon + 1) * signals, "the problem")
    for root, place in written:
        limits.UNROLLED.check(unrolled_size(root, horizon), place)
    return horizon


def _between_steps(root: Node, part_of: _PartOf) -> Node:
    def points(signal: Signal) -> list[Signal]:
        return [(signal[0], place) for place in part_of(signal[0]).points_of(signal[1])]

    def end(signal: Signal) -> Signal | None:
        place = part_of(signal[0]).at_the_end(signal[1])
        return None if place is None else (signal[0], place)

    return by_control_points(root, points, end)


def _forms(given: Node, timeline: Timeline, part_of: _PartOf | None) -> dict[str, Any]:
    """The fields of a `Formula`."""
    root, horizon = _between_steps(given, part_of) if part_of else given, timeline.horizon
    predicates, steps = atoms(root), np.arange(horizon + 1)
    offsets = [atom.course.at(steps) if atom.course else 0.0 * steps for atom in predicates]
    return {
        "offsets": np.column_stack(offsets) if any(atom.course for atom in predicates) else None,
        "root": closed(root, timeline),
        "on_traces": closed(given, timeline, always=False),
        "written": root,
        "timeline": timeline,
        "atoms": predicates,
        "constant": np.array([atom.constant for atom in predicates]),
    }


def _own_formula(
    pieces: list[Node], width: int, timeline: Timeline, part_of: _PartOf | None
) -> OwnFormula | None:
    if not pieces:
        return None
    root = junction(True, pieces, " and ".join(piece.text for piece in pieces[:10]))
    fields = _forms(root, timeline, part_of)
    predicates = fields["atoms"]
    matrix = np.zeros((len(predicates), width))
    for row, atom in enumerate(predicates):
        for (_, position), coefficient in atom.terms.items():
            matrix[row, position] = coefficient
    return OwnFormula(matrix=matrix, **fields)


def _spans(
    roots: list[Node], parts: tuple[Part, ...], timeline: Timeline, part_of: _PartOf | None
) -> tuple[tuple[Span, ...], list[Array]]:
    rows: list[list[Array]] = [[] for _ in parts]
    spans = []
    for root in roots:
        fields, shares = _forms(root, timeline, part_of), []
        for atom in fields["atoms"]:
            mine = {owner: np.zeros(len(parts[owner].signals)) for owner in sorted(atom.owners)}
            for (owner, position), coefficient in atom.terms.items():
                mine[owner][position] = coefficient
            shares.append(tuple((owner, len(rows[owner])) for owner in mine))
            for owner, row in mine.items():
                rows[owner].append(row)
        spans.append(Span(shares=tuple(shares), **fields))
    none = functools.cache(lambda width: np.zeros((0, width)))
    pairs = zip(rows, parts, strict=True)
    return tuple(spans), [np.array(own) if own else none(len(part.signals)) for own, part in pairs]
