"""The tables that a MATPOWER `.m` file would return, worked out without running it.

Arithmetic and assignments to whole columns are followed. Anything else that can change a table is
refused, since the table as written may then be in other units.
"""

import contextlib
import re
from collections.abc import Iterator
from typing import Literal

import numpy as np

from common.arrays import Array
from common.errors import InputError
from tubepact.importers.matlab_arithmetic import evaluate, positions
from tubepact.importers.matpower_columns import CONSTANTS, RETURNED, TABLES

_NOT_CODE = re.compile(
    r"""[%\#][^\n]* | \.\.\.[^\n]*\n
    | (?<![\w)\]}.'])'(?:[^'\n]|'')*' | "[^"\n]*" """,
    re.VERBOSE,
)
_JOINED = "\v"
"""Stands for a line's end after `...`, so that lines are still counted."""
_ASSIGNMENT = re.compile(r"(.*?)(?<![=~<>!])=(?!=)(.*)", re.DOTALL)
_NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*")
_KEYWORD = re.compile(
    r"(function|if|elseif|else|for|parfor|while|switch|try|case|otherwise|catch|return|break"
    r"|continue|end(?:if|for|while|switch|function)?)\b\s*(.*)",
    re.DOTALL,
)
_RUNS_CODE = re.compile(r"(?<![\w.])(eval|evalc|evalin|feval|assignin|run)\s*\(")
_PRINTS = re.compile(r"(disp|display|fprintf|printf|warning|error|assert|format|clc|tic|toc)\b")

_Branch = Literal["taken", "awaited", "passed", "unsure"]


def read_script(text: str, file: str) -> dict[str, Array]:
    """Those of `TABLES` that the file sets."""
    script = _Script()
    for line, statement in _statements(text):
        try:
            script.follow(statement)
        except InputError as error:
            raise InputError(f"{file}, line {line}: {error}") from None
        if script.ended:
            break
    return {key: script.known[name] for name, key in script.tables.items() if name in script.known}


def _without_block_comments(text: str) -> str:
    """They lie between lines that hold only `%{` and `%}`, or Octave's `#{` and `#}`, and nest."""
    lines, depth = text.split("\n"), 0
    for k, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            lines[k] = ""
            depth -= line.strip() in ("%}", "#}")
    return "\n".join(lines)


def _split_heading(rest: str) -> tuple[str, str]:
    """What follows a keyword such as `if`: its expression, and any statement after that.

    MATLAB needs no separator, so the statement begins where one operand follows another.
    """
    depth, gaps = 0, r"(?<=[)\]}'])\s*(?=[A-Za-z[])|(?<=[\w.])\s+(?=[A-Za-z[])|[][(){}]"
    for mark in re.finditer(gaps, rest):
        if not mark[0].strip() and not depth:
            return rest[: mark.start()], rest[mark.end() :]
        depth += (mark[0] in ("(", "[", "{")) - (mark[0] in (")", "]", "}"))
    return rest, ""


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement and its line, with no comments and with every string emptied."""

    def blank(match: re.Match[str]) -> str:
        return {".": _JOINED, "'": "''", '"': "''"}.get(match[0][0], "\n" * match[0].count("\n"))

    code = _NOT_CODE.sub(blank, _without_block_comments(text.replace(_JOINED, " "))) + "\n"
    start, depth, line = 0, 0, 1
    for mark in re.finditer(r"[][(){};,\n]|\Z", code):
        depth += (mark[0] in ("(", "[", "{")) - (mark[0] in (")", "]", "}"))
        if not mark[0] or (depth <= 0 and mark[0] in ";,\n"):
            whole, start, depth = code[start : mark.end()], mark.end(), 0
            if statement := whole[:-1].replace(_JOINED, " ").strip():
                yield line, statement
            line += whole.count("\n") + whole.count(_JOINED)


class _Script:
    """What is known after the statements so far. A variable that is not known is left out."""

    def __init__(self) -> None:
        self.known: dict[str, Array] = {}
        self.ended = self._begun = self._may_have_ended = False
        self._struct = "mpc"
        self._blocks: list[_Branch] = []

    @property
    def tables(self) -> dict[str, str]:
        return {f"{self._struct}.{key}": key for key in TABLES}

    @property
    def _skipping(self) -> bool:
        return "awaited" in self._blocks or "passed" in self._blocks

    @property
    def _sure(self) -> bool:
        return "unsure" not in self._blocks and not self._may_have_ended

    def follow(self, statement: str) -> None:
        while keyword := _KEYWORD.fullmatch(statement):
            statement = self._steer(keyword[1], keyword[2])
        self._begun = True
        if not statement or self._skipping:
            return
        if _RUNS_CODE.search(statement):
            raise _refusal(statement, "it runs other code")
        if statement == "define_constants":
            self._set(list(CONSTANTS), list(CONSTANTS.values()))
        elif _PRINTS.match(statement):
            pass
        elif parts := _ASSIGNMENT.fullmatch(statement):
            self._assign(statement, parts[1].strip(), parts[2].strip())
        elif statement not in self.known and statement != self._struct:
            raise _refusal(statement, "what it does is not known")

    def _steer(self, word: str, rest: str) -> str:
        """Follow a keyword. Returns what is left of its line to be read as a statement."""
        blocks, left = self._blocks, "" if word in ("function", "catch") else rest
        if word in ("if", "elseif", "for", "parfor", "while", "switch", "case"):
            rest, left = _split_heading(rest)
        if word == "function":
            self.ended = self._begun
            if not self._begun and (returned := re.match(r"\[?\s*(\w+)\s*\]?\s*=", rest)):
                self._struct = returned[1]
        elif word in ("if", "for", "parfor", "while", "switch", "try"):
            blocks.append(self._decide(rest) if word == "if" else "unsure")
        elif word in ("else", "elseif") and blocks and blocks[-1] != "unsure":
            condition = rest if word == "elseif" else "true"
            blocks[-1] = self._decide(condition) if blocks[-1] == "awaited" else "passed"
        elif word.startswith("end") and blocks:
            blocks.pop()
        elif word == "return" and not self._skipping:
            self.ended, self._may_have_ended = self._sure, True
        if word in ("for", "parfor"):  # its variable is no longer known
            self.follow(rest[1:-1] if rest.startswith("(") else rest)
        return rest if word == "catch" and not rest.isidentifier() else left

    def _decide(self, condition: str) -> _Branch:
        try:
            value = evaluate(condition, self.known)
        except InputError:
            return "unsure"
        return "taken" if value.size and value.all() else "awaited"

    def _set(self, names: list[str], numbers: list[int]) -> None:
        if self._sure:
            self.known |= {
                name: np.array([[float(n)]]) for name, n in zip(names, numbers, strict=False)
            }

    def _assign(self, statement: str, target: str, expression: str) -> None:
        names = _NAME.findall(re.sub(r"\([^()]*\)", "", target))
        if target == self._struct and re.fullmatch(r"struct(\(\s*\))?|\[\s*\]", expression):
            if not self.tables.keys() & self.known.keys():
                return None
        elif target in self.tables and expression.startswith("[") and self._sure:
            try:
                self.known[target] = evaluate(expression, self.known)
            except InputError as error:
                raise InputError(f"{target}, {error}") from None
            return None
        if {self._struct, *self.tables} & set(names):
            try:
                return self._change_table(target, expression)
            except InputError as error:
                raise _refusal(statement, str(error)) from None
        value = None
        if self._sure and _NAME.fullmatch(target):
            with contextlib.suppress(InputError):  # an error only if a table comes to need it
                value = evaluate(expression, self.known)
        for name in [name for name in self.known if {name, name.split(".")[0]} & set(names)]:
            del self.known[name]
        if value is not None:
            self.known[target] = value
        elif target.startswith("[") and (returned := RETURNED.get(expression.removesuffix("()"))):
            self._set(re.findall(r"\w+|~", target), [CONSTANTS[name] for name in returned])
        return None

    def _change_table(self, target: str, expression: str) -> None:
        if not self._sure:
            raise InputError("whether it is reached, or how often, is not known")
        if target in self.tables:
            self.known[target] = evaluate(expression, self.known)
            return
        parts = re.fullmatch(r"([\w.]+)\s*\(\s*:\s*,(.*)\)", target)
        if not parts or parts[1] not in self.tables or parts[1] not in self.known:
            raise InputError("only whole columns of a table can be set")
        table, value = self.known[parts[1]] * 1.0, evaluate(expression, self.known)
        columns = positions(evaluate(parts[2], self.known), table.shape[1])
        if value.shape not in ((1, 1), (len(table), len(columns))):
            raise InputError("its two sides differ in size")
        table[:, columns] = value
        self.known[parts[1]] = table


def _refusal(statement: str, reason: str) -> InputError:
    shown = " ".join(statement.split())
    return InputError(
        f"`{shown[:80]}{'...' * (len(shown) > 80)}` can change a table, and cannot be followed: "
        f"{reason}. In MATPOWER, write the case out with savecase, and import that file"
    )
