"""The formula grammar: text to a parse tree, with errors that point at their column."""

import functools
import unicodedata

import lark

from common import limits
from common.errors import InputError

Parse = lark.Tree[lark.Token] | lark.Token

# One grammar covers formulas and arithmetic, since a parenthesis may open either.
# `G`, `F` and `next` are operators only where an operand follows, so they can name signals too.
_GRAMMAR = r"""
?start: implication
?implication: disjunction (_IMPLIES disjunction)*
?disjunction: conjunction (_OR conjunction)*
?conjunction: until (_AND until)*
?until: unary | unary UNTIL [WINDOW] until
?unary: NOT unary -> negation
      | (ALWAYS | EVENTUALLY) [WINDOW] unary -> temporal
      | NEXT unary -> following
      | comparison
?comparison: sum (RELATION sum)*
?sum: product (SIGN product)*
?product: factor (TIMES factor)*
?factor: SIGN factor -> signed
       | NUMBER
       | NAME
       | "(" implication ")" -> group
       | _ABS "(" implication ")" -> absolute
       | _SUM "(" NAME ")" -> summed

_IMPLIES.3: /->|→|implies\b/
_OR.2: /\|\|?|∨|or\b/
_AND.2: /&&?|∧|and\b/
UNTIL.2: /(until|U)\b/
NOT.2: /!(?!=)|~|¬|not\b/
ALWAYS.2: /always\b|G\b(?=\s*[\[(!~¬\w`]|\s+-[^\s>])/
EVENTUALLY.2: /eventually\b|F\b(?=\s*[\[(!~¬\w`]|\s+-[^\s>])/
NEXT.2: /next\b(?=\s*[(!~¬\w`])(?!\s*((and|or|implies|until|U)\b|!=))/
_ABS.2: /abs(?=\s*\()/
_SUM.2: /sum(?=\s*\()/
WINDOW: /\[[^\[\]]*\]/
RELATION: /<=|>=|==|!=|<|>|≤|≥|≠/
SIGN: /[-+−]/
TIMES: /[*\/]/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?/
NAME: /([^\W\d]\w*|`[^`]+`)(\.([^\W\d]\w*|`[^`]+`))?/
%ignore /\s+/
"""

KEYWORDS = frozenset(
    ["always", "eventually", "until", "implies", "not", "and", "or", "true", "false"]
)


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, parser="lalr", propagate_positions=True)


@functools.lru_cache(maxsize=64)
def _parsed(text: str) -> Parse:
    return _parser().parse(text)


class Source:
    """One formula's text, parsed, and the place to name in errors about it."""

    def __init__(self, text: str, place: str) -> None:
        limits.FORMULA_LENGTH.check(len(text), place)
        self.text = unicodedata.normalize("NFC", text)
        self.place = place
        try:
            self.tree: Parse = _parsed(self.text)
        except lark.UnexpectedCharacters as error:
            found = self.text[error.pos_in_stream or 0]
            hint = {"=": "; equality is ==", "[": "; a window is closed by ]"}.get(found, "")
            raise self.error(error.pos_in_stream or 0, f"unexpected {found!r}{hint}") from None
        except lark.UnexpectedToken as error:
            raise self._unexpected(error) from None

    def _unexpected(self, error: lark.UnexpectedToken) -> InputError:
        operand = "NUMBER" in error.expected
        wanted = "a number, a signal or a formula" if operand else "an operator"
        if error.token.type != "$END":
            return self.error(error.token, f"unexpected '{error.token}'; expected {wanted}")
        wanted = wanted if operand else "')'"
        return self.error(len(self.text.rstrip()), f"the formula ends early; expected {wanted}")

    def quote(self, part: Parse) -> str:
        """A part of the formula as the user wrote it, shortened if it is very long."""
        start, end = _extent(part)
        return " ".join(self.text[start : min(end, start + 200)].split())

    def error(self, where: Parse | int, cause: str) -> InputError:
        """An error that shows the line and points at the column."""
        position = where if isinstance(where, int) else _extent(where)[0]
        start = self.text.rfind("\n", 0, position) + 1
        column = position - start
        skipped = max(0, column - 60)
        line = self.text[start + skipped : position + 40].split("\n")[0]
        line = "".join(character if character.isprintable() else " " for character in line)
        row = f"line {self.text.count(chr(10), 0, position) + 1}, " if start else ""
        return InputError(
            f"{self.place}, {row}column {column + 1}: {cause}\n"
            f"  {line}\n  {' ' * (column - skipped)}^"
        )


def _extent(part: Parse) -> tuple[int, int]:
    if isinstance(part, lark.Token):
        return part.start_pos or 0, part.end_pos or 0
    return part.meta.start_pos, part.meta.end_pos


def split_name(name: str) -> tuple[str | None, str]:
    """The owner, if one is given, and the signal, without their backticks."""
    head = name.index("`", 1) + 1 if name.startswith("`") else len(name.split(".")[0])
    owner, signal = name[:head].strip("`"), name[head + 1 :].strip("`")
    return (owner, signal) if signal else (None, owner)
