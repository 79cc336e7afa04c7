"""One step of a linear law."""

from typing import Any

import numpy as np

from common.control.law import product


class LinearSection:
    """`u = ubar + gain (x - xbar)`, with the boxes that the tube keeps x and u in."""

    def __init__(self, xbar: Any, ubar: Any, gain: Any, radius: Any, magnitude: Any) -> None:
        self.xbar, self.ubar = np.array(xbar, float), np.array(ubar, float)
        self.gain = np.array(gain, float).reshape(len(self.ubar), len(self.xbar))
        self.radius, self.magnitude = np.array(radius, float), np.array(magnitude, float)
        driven = np.maximum(product(np.abs(self.gain), self.magnitude), 1e-150)
        self.units = np.append(self.magnitude, driven)

    def locate(self, x: Any) -> tuple[Any, list[float]]:
        """The state's offset, and how far each state, and then each input, is outside."""
        offset = x - self.xbar
        beyond = np.abs(np.append(offset, product(self.gain, offset))) - self.radius
        return offset, (np.maximum(beyond, 0) / self.units).tolist()

    def input(self, offset: Any) -> Any:
        return self.ubar + product(self.gain, offset)

    def beyond(self, offset: Any, residual: list[float]) -> Any:
        return self.input(offset)

    def slope(self) -> Any:
        """The input's change with the state."""
        return self.gain
