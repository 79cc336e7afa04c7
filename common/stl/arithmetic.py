"""The two sides of a comparison: linear expressions, with absolute values."""

from __future__ import annotations

from dataclasses import dataclass, field

from common.stl.syntax import Signal


@dataclass(frozen=True)
class Expression:
    """`constant + terms + sum of weight * abs(inner)`."""

    constant: float = 0.0
    terms: dict[Signal, float] = field(default_factory=dict)
    absolutes: tuple[tuple[float, Expression], ...] = ()

    @property
    def is_number(self) -> bool:
        return not self.terms and not self.absolutes

    @property
    def abs_count(self) -> int:
        return sum(1 + inner.abs_count for _, inner in self.absolutes)

    def times(self, factor: float) -> Expression:
        return total([(factor, self)])

    def absolute(self) -> Expression:
        if self.is_number:
            return Expression(abs(self.constant))
        return Expression(absolutes=((1.0, self),))

    def branches(self) -> tuple[bool, Expression, Expression]:
        """Remove the first abs(): this is the minimum (True) or the maximum of two others."""
        (weight, inner), *rest = self.absolutes
        base = Expression(self.constant, self.terms, tuple(rest))
        plus, minus = (total([(1.0, base), (signed, inner)]) for signed in (weight, -weight))
        return weight < 0, plus, minus


def total(parts: list[tuple[float, Expression]]) -> Expression:
    """A weighted sum."""
    terms: dict[Signal, float] = {}
    for weight, part in parts:
        for signal, coefficient in part.terms.items():
            terms[signal] = terms.get(signal, 0.0) + weight * coefficient
    return Expression(
        sum(weight * part.constant for weight, part in parts),
        {signal: coefficient for signal, coefficient in terms.items() if coefficient},
        tuple(
            (weight * w, inner) for weight, part in parts for w, inner in part.absolutes if weight
        ),
    )
