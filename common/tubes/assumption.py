"""What a subsystem assumes: the disturbance that its neighbours' contracts add up to."""

import numpy as np

from common.arrays import Array, Indices, apply, over
from common.certificate.tubes import Inflow
from common.messages import Brief, Style


class Assumption:
    """The affine map from what a subsystem hears to its assumed centres and radii.

    The disturbance at a step is the centre plus a generator for each radius: first along each of
    `directions`, then along each state in `axes`. The map is linear in the contracts' sizes, which
    is what keeps the potential convex.
    """

    def __init__(self, brief: Brief, style: Style) -> None:
        model, self.horizon = brief.model, brief.model.horizon
        scale = brief.scale[: model.n, None]
        inflow = Inflow(model, [terms.shape for terms in brief.sources], style.reduction.boxed)
        centers = np.concatenate([np.zeros(0), *(terms.scale for terms in brief.sources)])
        sizes = [t.scale if t.template is None else np.ones(t.sizes) for t in brief.sources]
        units = inflow.units * np.concatenate([np.ones(inflow.own), *sizes]) / scale
        nothing = style.spread == "none"
        kept, self.axes = inflow.kept & (not nothing), inflow.touched & (not nothing)
        radii = (np.abs(units) * ~kept)[:, self.axes]
        self.directions = units[:, :, kept]
        if kept.any():
            length = np.abs(units).max(axis=(0, 1))
            self.directions = self.directions / length[kept]
            radii = np.concatenate([over(np.diag(length)[None, kept], len(radii)), radii], axis=1)
        self.center_base = model.noise_center / scale.T
        self.center_gain = model.inflow * centers / scale
        self.radius_base = radii[:, :, : inflow.own].sum(axis=2)
        self.radius_gain = radii[:, :, inflow.own :] * (style.spread == "all")

    def split(self, heard: Array) -> tuple[Array, Array]:
        """The centres and the sizes that were heard, with a row for each step."""
        h, count = self.horizon, self.center_gain.shape[2]
        return heard[: h * count].reshape(h, -1), heard[h * count :].reshape(h, -1)

    def ports(self, heard: Array) -> Array:
        """The assumed centres, then the radii."""
        centers, sizes = self.split(heard)
        assumed = self.center_base + apply(self.center_gain, centers)
        radii = self.radius_base + apply(self.radius_gain, sizes)
        return np.concatenate([assumed.ravel(), radii.ravel()])

    def box(self, centers: Array, play: Array, sizes: Array) -> tuple[Array, Array]:
        """A box around the disturbance at each step, when each centre may also move by its play."""
        radii = self.radius_base + apply(self.radius_gain, sizes)
        turned = self.directions.shape[2]
        radius = apply(np.abs(self.directions), radii[:, :turned])
        radius += apply(np.abs(self.center_gain), play)
        radius[:, self.axes] += radii[:, turned:]
        return self.center_base + apply(self.center_gain, centers), radius

    def pull_back(self, gradient: Array) -> tuple[Array, Array]:
        """A gradient in the ports, as one in the centres and the sizes that were heard."""
        h, n = self.horizon, self.center_gain.shape[1]
        centers = gradient[: h * n].reshape(h, 1, n) @ self.center_gain
        sizes = gradient[h * n :].reshape(h, 1, -1) @ self.radius_gain
        return centers.ravel(), sizes.ravel()

    def affine(self) -> tuple[Array, Indices, Indices, Array]:
        """`ports` as its value at zero, and the rows, columns and values of a sparse matrix."""
        h, parts, row, column = self.horizon, [], 0, 0
        for gain in (over(self.center_gain, h), over(self.radius_gain, h)):
            t, i, j = gain.nonzero()
            height, width = gain.shape[1:]
            parts.append((row + t * height + i, column + t * width + j, gain[t, i, j]))
            row, column = row + h * height, column + h * width
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return self.ports(np.zeros(column)), rows, columns, values
