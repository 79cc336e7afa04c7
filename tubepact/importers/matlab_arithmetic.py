"""The value of plain MATLAB arithmetic: numbers, matrices, subscripts and a few functions."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from lark import Lark, LarkError, Token
from lark.exceptions import VisitError
from lark.visitors import Transformer_NonRecursive, v_args

from common.arrays import Array
from common.errors import InputError, brief

_GRAMMAR = r"""
?start: span | start COMPARE span -> binary
?span: sum | sum ":" sum -> span
?sum: product | sum ADD product -> binary
?product: signed | product MULTIPLY signed -> binary
?signed: power | (ADD | NOT) signed -> unary
?power: atom | power RAISE exponent -> binary
?exponent: atom | ADD exponent -> unary
?atom: NUMBER -> number | MATRIX -> matrix | NAME -> name | "(" start ")"
    | NAME "(" argument ("," argument)* ")" -> call
?argument: start | ":" -> every
COMPARE: /[=~<>]=|[<>]/
NOT: /~(?!=)/
ADD: /[-+]/
MULTIPLY: /\.?[*\/]/
RAISE: /\.?\^/
NUMBER: /([0-9]+(\.(?![*\/^])[0-9]*)?|\.[0-9]+)([eEdD][-+]?[0-9]+)?/
MATRIX: /\[[^\[\]]*\]/
NAME: /[A-Za-z]\w*(\.[A-Za-z]\w*)*/
%ignore /[ \t]+/
"""
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}
_FUNCTIONS = ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "true": 1, "false": 0}
_LONGEST_RANGE = 1_000
# In a matrix, `1 - 2` is one cell and `1 -2` is two.
_OPERATOR = re.compile(r"\s*(\.?[*/^]|[-+](?=\s))\s*")
_CELL = re.compile(r"(?:[^\s,()]|\((?:[^()]|\([^()]*\))*\)|[()])+")


def evaluate(text: str, known: Mapping[str, Array]) -> Array:
    """A matrix; a number is one of 1 by 1. What is more than arithmetic is an `InputError`."""
    try:
        with np.errstate(all="ignore"):
            value: Array = _Values(known).transform(_parser().parse(text))
    except VisitError as error:
        raise error.orig_exc from None
    except LarkError:
        raise InputError(f"{brief(text)} is not plain arithmetic") from None
    return value


def positions(subscript: Array, size: int) -> np.ndarray:
    """MATLAB's subscripts, which start at 1, as numpy's."""
    flat = subscript.ravel()
    if flat.dtype == bool or len(flat) > size or not np.isin(flat, np.arange(1, size + 1)).all():
        raise InputError(f"expected subscripts from 1 to {size}")
    return np.asarray(flat - 1, int)


@functools.cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr")


@v_args(inline=True)
class _Values(Transformer_NonRecursive[Token, Array]):
    def __init__(self, known: Mapping[str, Array]) -> None:
        super().__init__()
        self._known = known

    def number(self, text: str) -> Array:
        return np.array([[float(re.sub("[dD]", "e", text))]])

    def name(self, name: str) -> Array:
        if name in self._known:
            return self._known[name]
        if name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]], float)
        raise InputError(f"the value of {name} is not known")

    def every(self) -> None:
        return None

    def span(self, first: Array, last: Array) -> Array:
        if first.size != 1 or last.size != 1 or not abs(last - first) < _LONGEST_RANGE:
            raise InputError("expected a range of columns")
        return first + np.arange(np.floor(last - first).item() + 1)

    def unary(self, sign: str, value: Array) -> Array:
        return np.asarray(value == 0) if sign == "~" else value * float(f"{sign}1")

    def binary(self, left: Array, operator: str, right: Array) -> Array:
        single = left.size == 1, right.size == 1
        if not {"*": any(single), "/": single[1], "^": all(single)}.get(operator, True):
            raise InputError(f"{operator} is a matrix operation here")
        if not any(single) and left.shape != right.shape:
            raise InputError(f"the two sides of {operator} differ in size")
        return np.asarray(_OPERATORS[operator.lstrip(".")](left * 1.0, right * 1.0))

    def call(self, name: str, *arguments: Array | None) -> Array:
        if name in self._known and len(arguments) == 2:
            table = self._known[name]
            for axis, subscript in enumerate(arguments):
                if subscript is not None:
                    table = table.take(positions(subscript, table.shape[axis]), axis)
            return table
        value = arguments[0] if len(arguments) == 1 else None
        if name in self._known or name not in _FUNCTIONS or value is None:
            raise InputError(f"{name}(...) is not plain arithmetic")
        return np.asarray(getattr(np, name)(value * 1.0))

    def matrix(self, text: str) -> Array:
        rows: list[list[float]] = []
        for line in filter(str.strip, re.split(r"[;\n]", text[1:-1])):
            try:
                rows.append(self._row(line))
            except InputError as error:
                raise InputError(f"row {len(rows) + 1}: {error}") from None
            if len(rows[-1]) != len(rows[0]):
                raise InputError(
                    f"row {len(rows)}: expected {len(rows[0])} columns, found {len(rows[-1])}"
                )
        return np.array(rows, ndmin=2)

    def _row(self, line: str) -> list[float]:
        try:
            return list(map(float, line.replace(",", " ").split()))
        except ValueError:
            cells = _CELL.findall(_OPERATOR.sub(r"\1", " ".join(line.split())))
        found = [evaluate(cell, self._known) for cell in cells]
        if any(len(value) != 1 for value in found):
            raise InputError("expected a number in each cell")
        return [number for value in found for number in value[0].tolist()]
