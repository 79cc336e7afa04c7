"""From a formula's text to negation normal form, with its names resolved."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, Protocol

import lark

from common import limits
from common.errors import InputError
from common.stl.arithmetic import Expression, total
from common.stl.grammar import Parse, Source, split_name
from common.stl.known import Course
from common.stl.syntax import Atom, Node, Signal, junction, temporal

_BOUND = re.compile(r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*(s|ms|min|h)?\s*")
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_SPELLING = {"≤": "<=", "≥": ">=", "≠": "!="}
_NEGATED = {"<=": ">", ">=": "<", "<": ">=", ">": "<=", "==": "!=", "!=": "=="}
_ARITHMETIC = ("sum", "product", "signed", "absolute", "summed")


def seconds_of(text: str) -> float | None:
    """Of a time with a unit, or None for any other text."""
    found = _BOUND.fullmatch(text)
    return float(found[1]) * _SECONDS[found[2]] if found and found[2] else None


class Scope(Protocol):
    """What the names in a formula mean."""

    def find(self, owner: str | None, name: str) -> tuple[Expression, bool]:
        """What a name stands for and whether it is an input, or a LookupError that says why not."""

    def owners(self, name: str) -> list[str]:
        """The subsystems that have a signal of this name, or a LookupError if none has."""

    def course(self, value: Expression, strict: bool) -> tuple[Expression, Course | None]:
        """A predicate's value without the series in it, and what those add at each step."""


def parse(source: Source, scope: Scope, defines: Mapping[str, Source], dt: float | None) -> Node:
    """The formula, with negations pushed onto its predicates."""
    return _Lowering(source, scope, defines, dt).formula(source.tree, True, 0)


class _Lowering:
    """One pass over a parse tree. `positive` is False under an odd number of negations."""

    def __init__(
        self, source: Source, scope: Scope, defines: Mapping[str, Source], dt: float | None
    ) -> None:
        self.source, self.scope, self.defines, self.dt = source, scope, defines, dt
        self.inputs: set[Signal] = set()
        self.open: list[str] = []
        self.defined: dict[tuple[str, bool], Node] = {}

    def _check(self, limit: limits.Limit, amount: float, part: Parse) -> None:
        if amount > limit.most:
            raise self.source.error(part, f"past the limit on {limit.name}, {limit.most:,}")

    def formula(self, part: Parse, positive: bool, depth: int) -> Node:
        self._check(limits.NESTING, depth, part)
        if isinstance(part, lark.Token):
            return self._named(part, positive, depth)
        node = self._operator(part, positive, depth + 1)
        self._check(limits.NESTING, node.depth, part)
        return node

    def _operator(self, part: lark.Tree[lark.Token], positive: bool, depth: int) -> Node:
        parts: list[Any] = part.children
        text = self.source.quote(part) if positive else f"not ({self.source.quote(part)})"
        match part.data:
            case "group":
                return self.formula(parts[0], positive, depth)
            case "negation":
                return self.formula(parts[1], not positive, depth)
            case "conjunction" | "disjunction":
                operands = [self.formula(p, positive, depth) for p in parts]
                return junction((part.data == "conjunction") == positive, operands, text)
            case "implication":
                premises = [self.formula(p, not positive, depth) for p in parts[:-1]]
                conclusion = self.formula(parts[-1], positive, depth)
                return junction(not positive, [*premises, conclusion], text)
            case "temporal":
                every = (parts[0].type == "ALWAYS") == positive
                operand = self.formula(parts[2], positive, depth)
                return self._timed(every, parts[1], (operand,), text)
            case "following":
                return temporal(True, 1, 1, (self.formula(parts[1], positive, depth),), text)
            case "until":
                sides = tuple(self.formula(p, positive, depth) for p in (parts[0], parts[3]))
                return self._timed(not positive, parts[2], sides, text)
            case "comparison":
                return junction(positive, self._comparisons(parts, positive, depth), text)
        raise self.source.error(part, "expected a formula; compare this with <=, >=, <, > or ==")

    def _named(self, token: lark.Token, positive: bool, depth: int) -> Node:
        name = token.strip("`")
        if token in ("true", "false"):
            holds = (token == "true") == positive
            constant = math.inf if holds else -math.inf
            return Atom(terms={}, constant=constant, text=str(holds).lower(), need=0)
        if name not in self.defines:
            self.expression(token, depth)
            raise self.source.error(token, f"'{token}' is a number; compare it with <=, >= or ==")
        if name in self.open:
            raise self.source.error(token, f"'{name}' is defined in terms of itself")
        if (name, positive) not in self.defined:
            outer, self.source = self.source, self.defines[name]
            self.open.append(name)
            try:
                node = self.formula(self.source.tree, positive, depth + 1)
            except InputError as error:
                used = f"\n  used in {outer.place}" if len(self.open) == 1 else ""
                raise InputError(f"{error}{used}") from None
            self.open.pop()
            self.source = outer
            text = name if positive else f"not {name}"
            named = node if isinstance(node, Atom) else replace(node, text=text)
            self.defined[name, positive] = named
        return self.defined[name, positive]

    def _timed(
        self, every: bool, window: lark.Token | None, operands: tuple[Node, ...], text: str
    ) -> Node:
        node = temporal(every, *self._window(window), operands, text)
        return replace(node, endless=window is not None and node.last is None)

    def _window(self, token: lark.Token | None) -> tuple[int, int | None]:
        if token is None:
            return 0, None
        texts = re.split("[,:]", token[1:-1])
        bounds = [_BOUND.fullmatch(text) for text in texts]
        found = [(float(bound[1]), bound[2]) for bound in bounds if bound]
        if any("." in bound[1] for bound in bounds if bound) and not any(u for _, u in found):
            raise self.source.error(
                token,
                f"the window {token} has decimals but no unit: steps or seconds? Write whole "
                "numbers for steps, or a unit such as s after each bound",
            )
        if len(texts) == 2 and bounds[0] and texts[1].strip().lower() in ("inf", "∞"):
            return self._steps(token, *found[0]), None
        if len(bounds) != 2 or len(found) != 2:
            raise self.source.error(
                token, "expected a window of two bounds from 0 up, like [0,5], [0s,0.4s] or [5,inf]"
            )
        if bool(found[0][1]) != bool(found[1][1]) and found[0][0] != 0:
            raise self.source.error(token, "give both bounds a unit, or neither")
        first, last = (self._steps(token, *bound) for bound in found)
        if first > last:
            raise self.source.error(token, f"the window {token} starts after it ends")
        return first, last

    def _steps(self, token: lark.Token, amount: float, unit: str | None) -> int:
        steps = amount
        if unit:
            if self.dt is None:
                raise self.source.error(token, "a bound with a unit needs dt, the seconds a step")
            steps = amount * _SECONDS[unit] / self.dt
        self._check(limits.UNROLLED, steps, token)
        if abs(steps - round(steps)) > 1e-9 * max(1.0, steps):
            whole = f"multiple of dt = {self.dt:g}" if unit else "number of steps"
            raise self.source.error(token, f"{amount:g}{unit or ''} is not a whole {whole}")
        return round(steps)

    def _comparisons(self, parts: list[Any], positive: bool, depth: int) -> list[Node]:
        sides = [(p, self.expression(p, depth)) for p in parts[::2]]
        result = []
        for token, ((a, left), (b, right)) in zip(parts[1::2], pairwise(sides), strict=True):
            relation = _SPELLING.get(token, str(token))
            relation = relation if positive else _NEGATED[relation]
            text = f"{self.source.quote(a)} {relation} {self.source.quote(b)}"
            difference = total([(1.0, left), (-1.0, right)])
            self._check(limits.ABS_TERMS, difference.abs_count, token)
            signs = {">": [1], "<": [-1]}.get(relation[0], [1, -1])
            strict = relation in ("<", ">", "!=")
            halves = [self._predicate(difference.times(s), strict, text, token) for s in signs]
            result.append(junction(relation == "==", halves, text))
        return result

    def _predicate(self, value: Expression, strict: bool, text: str, token: Parse) -> Node:
        if value.absolutes:
            every, *branches = value.branches()
            halves = [self._predicate(branch, strict, text, token) for branch in branches]
            return replace(junction(every, halves, text), depth=1)
        if not all(abs(n) <= limits.MAGNITUDE for n in (value.constant, *value.terms.values())):
            raise self.source.error(token, "a number in this comparison is too large")
        value, course = self.scope.course(value, strict)
        return Atom(
            course=course,
            terms=value.terms,
            constant=value.constant,
            strict=strict,
            text=text,
            inputs=(inputs := frozenset(self.inputs & value.terms.keys())),
            need=int(bool(inputs)),
            owners=frozenset(owner for owner, _ in value.terms),
        )

    def expression(self, part: Parse, depth: int) -> Expression:
        self._check(limits.NESTING, depth, part)
        if isinstance(part, lark.Token):
            return self._operand(part)
        parts: list[Any] = part.children
        if part.data == "group":
            return self.expression(parts[0], depth + 1)
        if part.data not in _ARITHMETIC:
            raise self.source.error(part, "expected a number or a signal, but this is a formula")
        if part.data == "absolute":
            return self.expression(parts[0], depth + 1).absolute()
        if part.data == "summed":
            return self._summed(parts[0])
        if part.data == "product":
            return self._product(parts, depth + 1)
        signed: list[Any] = parts if part.data == "signed" else ["+", *parts]
        signs = [1.0 if sign == "+" else -1.0 for sign in signed[::2]]
        operands = [self.expression(operand, depth + 1) for operand in signed[1::2]]
        return total(list(zip(signs, operands, strict=True)))

    def _product(self, parts: list[Any], depth: int) -> Expression:
        value = self.expression(parts[0], depth)
        for operator, operand in zip(parts[1::2], parts[2::2], strict=True):
            other = self.expression(operand, depth)
            if operator == "/" and not other.is_number:
                raise self.source.error(operator, "a division by a signal is not linear")
            if operator == "/" and other.constant == 0:
                raise self.source.error(operator, "division by zero")
            if other.is_number:
                value = value.times(other.constant if operator == "*" else 1 / other.constant)
            elif value.is_number:
                value = other.times(value.constant)
            else:
                raise self.source.error(operator, "a product of signals is not linear")
        return value

    def _summed(self, token: lark.Token) -> Expression:
        owner, name = split_name(token)
        if owner is not None:
            raise self.source.error(token, f"expected a signal's name alone, as in sum({name})")
        try:
            owners = self.scope.owners(name)
        except LookupError as error:
            raise self.source.error(token, error.args[0]) from None
        return total([(1.0, self._operand(token, each)) for each in owners])

    def _operand(self, token: lark.Token, owner: str | None = None) -> Expression:
        if token.type == "NUMBER":
            return Expression(float(token))
        try:
            written, name = split_name(token)
            meaning, is_input = self.scope.find(written or owner, name)
        except LookupError as error:
            if token in self.defines or token in ("true", "false"):
                raise self.source.error(token, f"'{token}' is a formula, not a number") from None
            raise self.source.error(token, error.args[0]) from None
        if is_input:
            self.inputs.update(meaning.terms)
        return meaning
