"""Soft inequalities in a primal-dual interior-point method."""

import numpy as np

from common.arrays import Array
from common.optimization.interior import Lengths

_ROOM = 3.0
"""The least surplus at the start."""


def _longest(*pairs: tuple[Array, Array]) -> float:
    return 1 / max(-float((change / value).min(initial=-1e-30)) for value, change in pairs)


class SoftRows:
    """`value + slack - surplus = floor`, with both at least zero, and a penalty on the slack.

    `price` is the multiplier of each row, and `rebate` is the penalty less the price.
    """

    def __init__(self, floor: Array, penalty: Array, value: Array, barrier: Array | float) -> None:
        self.floor, self.penalty = floor, penalty
        self.price = np.minimum(barrier / np.maximum(np.abs(value - floor), _ROOM), penalty / 2)
        self.rebate = penalty - self.price
        self.surplus, self.slack = barrier / self.price, barrier / self.rebate
        self._direction = (0 * floor,) * 3

    @property
    def gap(self) -> float:
        return float(self.surplus @ self.price + self.slack @ self.rebate)

    def linearize(self, value: Array) -> None:
        """Begin an iteration at the point where the rows have these values."""
        self.missed = self.floor - value - self.slack + self.surplus
        self.stiffness = 1 / (self.slack / self.rebate + self.surplus / self.price)

    def aim(self, target: Array | float, correction: float) -> Array:
        """The change in the values that would bring each product to the target at these prices.

        `correction` weighs Mehrotra's second-order term, from the last direction.
        """
        surplus, slack, price = self._direction
        self._to_surplus = (target - correction * surplus * price) / self.price - self.surplus
        self._to_slack = (target + correction * slack * price) / self.rebate - self.slack
        self.wanted: Array = self.missed - self._to_slack + self._to_surplus
        return self.wanted

    def restore(self) -> Array:
        """Like `aim`, for a step that only makes up what the rows miss."""
        self._to_surplus = self._to_slack = 0 * self.missed
        self.wanted = self.missed
        return self.wanted

    def follow(self, price: Array) -> Lengths:
        """Complete the direction that changes the prices so."""
        surplus = self._to_surplus - self.surplus / self.price * price
        slack = self._to_slack + self.slack / self.rebate * price
        self._direction = surplus, slack, price
        products = [
            surplus @ self.price + slack @ self.rebate,
            (self.surplus - self.slack) @ price,
            (surplus - slack) @ price,
        ]
        return Lengths(
            _longest((self.surplus, surplus), (self.slack, slack)),
            _longest((self.price, price), (self.rebate, -price)),
            np.array(products),
        )

    def move(self, primal: float, dual: float) -> None:
        surplus, slack, price = self._direction
        self.surplus, self.slack = self.surplus + primal * surplus, self.slack + primal * slack
        self.price, self.rebate = self.price + dual * price, self.rebate - dual * price
