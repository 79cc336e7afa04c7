"""What a subsystem assumes: the one disturbance that its channels add up to at each step."""

import copy

import numpy as np

from common.arrays import Array, Indices, Mask, apply, flat, nonzeros, over, side_by_side
from common.channels import CHANNELS, Entry
from common.tubes.local import LocalProblem, TubeApproximation


class Assumption:
    """The affine map from the neighbours' contracts to the assumed centres and radii.

    The disturbance at a step is the centre plus a generator for each radius: first along each of
    `directions`, then along each state in `axes`. The map is linear in the contracts' sizes, which
    is what keeps the potential convex. The problem may be stacked, except for `box` and `affine`.
    """

    def __init__(self, problem: LocalProblem, approximation: TubeApproximation) -> None:
        model, self.horizon = problem.model, problem.model.horizon
        scale, front = problem.scale[..., None, : model.n, None], problem.scale.shape[:-1]
        entering = {
            channel: generators / scale
            for channel in CHANNELS
            if channel.entry is Entry.STATES
            and (generators := channel.generators(model, problem.sources)) is not None
        }
        counts = [generators.shape[-1] for generators in entering.values()]
        may_keep = [own.is_fixed or not approximation.reduction.boxed for own in entering]
        self.directions, self.axes, weights = _reduced(
            side_by_side(list(entering.values())),
            np.repeat(may_keep, counts),
            is_left_out=approximation.spread == "none",
        )

        scales = np.concatenate([np.zeros((*front, 0)), *(t.scale for t in problem.sources)], -1)
        self.center_base = model.noise_center / scale[..., 0]
        self.center_gain = model.inflow * scales[..., None, None, :] / scale
        self.radius_base: Array = np.zeros(weights.shape[:-1])
        sizes = sum(source.sizes for source in problem.sources)
        self.radius_gain: Array = np.zeros((*weights.shape[:-1], sizes))
        """What each radius gains from the sizes of the sources' contracts."""
        self.magnitude_gain: Array | None = None
        """The same from the magnitudes of their centres. Such a subsystem is stacked alone."""
        self.origins = np.zeros(self.center_gain.shape[-1])
        for channel, count, end in zip(entering, counts, np.cumsum(counts), strict=True):
            size = channel.size(model, problem.sources, weights[..., end - count : end])
            if size.constant is not None:
                self.radius_base = self.radius_base + size.constant
            if size.on_sizes is not None and approximation.spread == "all":
                self.radius_gain = self.radius_gain + size.on_sizes
            if size.on_magnitudes is not None:
                before = 0.0 if self.magnitude_gain is None else self.magnitude_gain
                self.magnitude_gain = size.on_magnitudes + before
                self.origins = np.concatenate([t.offset for t in problem.sources], axis=None)

    @property
    def count(self) -> int:
        """Of the ports: the assumed centres and radii at every step."""
        return int(self.horizon * (self.center_base.shape[-1] + self.radius_base.shape[-1]))

    def among(self, rows: list[int]) -> "Assumption":
        """That of some of the stacked subsystems."""
        part = copy.copy(self)
        for name in ("directions", "center_base", "center_gain", "radius_base", "radius_gain"):
            setattr(part, name, getattr(self, name).take(rows, axis=0))
        return part

    def split(self, neighbour_contracts: Array) -> tuple[Array, Array]:
        """The centres and the sizes of the neighbours' contracts, with a row for each step."""
        return by_step(neighbour_contracts, self.horizon, self.center_gain.shape[-1])

    def radii(self, magnitudes: Array, sizes: Array) -> Array:
        """By step, from the magnitudes of the sources' centres and from their sizes."""
        radii: Array = self.radius_base + apply(self.radius_gain, sizes)
        if self.magnitude_gain is None:
            return radii
        return radii + apply(self.magnitude_gain, magnitudes)

    def _entering(self, neighbour_contracts: Array) -> tuple[Array, Array]:
        """The assumed centres and radii, by step."""
        centers, sizes = self.split(neighbour_contracts)
        assumed = self.center_base + apply(self.center_gain, centers)
        return assumed, self.radii(np.abs(centers + self.origins), sizes)

    def ports(self, neighbour_contracts: Array) -> Array:
        """The assumed centres, then the radii."""
        return np.concatenate([flat(part) for part in self._entering(neighbour_contracts)], axis=-1)

    def box(self, centers: Array, play: Array, sizes: Array) -> tuple[Array, Array]:
        """A box around the disturbance at each step, when each centre may also move by its play."""
        radii = self.radius_base + apply(self.radius_gain, sizes)
        turned = self.directions.shape[2]
        radius = apply(np.abs(self.directions), radii[:, :turned])
        radius += apply(np.abs(self.center_gain), play)
        radius[:, self.axes] += radii[:, turned:]
        return self.center_base + apply(self.center_gain, centers), radius

    def pull_back(self, gradient: Array, neighbour_contracts: Array) -> tuple[Array, Array]:
        """A gradient in the ports at these contracts, as one in their centres and sizes."""
        centers, radii = by_step(gradient, self.horizon, self.center_gain.shape[-2])
        centers = centers[..., None, :] @ self.center_gain
        sizes = radii[..., None, :] @ self.radius_gain
        if self.magnitude_gain is not None:
            signs = np.sign(self.split(neighbour_contracts)[0] + self.origins)
            centers += signs[..., None, :] * (radii[..., None, :] @ self.magnitude_gain)
        return flat(centers[..., 0, :]), flat(sizes[..., 0, :])

    def affine(self, magnitudes: Array | None = None) -> tuple[Array, Indices, Indices, Array]:
        """`ports` as its value at zero, and the rows, columns and values of a sparse matrix.

        The `magnitudes` of the sources' centres are held fixed in it.
        """
        h, parts, row, column = self.horizon, [], 0, 0
        for gain in (over(self.center_gain, h), over(self.radius_gain, h)):
            t, i, j = gain.nonzero()
            height, width = gain.shape[1:]
            parts.append((row + t * height + i, column + t * width + j, gain[t, i, j]))
            row, column = row + h * height, column + h * width
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        base = self.ports(np.zeros(column))
        if magnitudes is not None and self.magnitude_gain is not None:
            radii = self.radii(magnitudes, 0 * magnitudes)
            base[len(base) - radii.size :] = radii.ravel()
        return base, rows, columns, values


def _reduced(generators: Array, may_keep: Mask, *, is_left_out: bool) -> tuple[Array, Mask, Array]:
    """Generators as a few directions of length 1, and one box that has all the others.

    Returns the directions, the axes that the box touches, and how much each generator adds to the
    radius of each of those. Boxing a generator that lies along an axis loses nothing.
    """
    is_slanted = nonzeros((generators != 0).sum(axis=-2, keepdims=True) > 1)[0]
    kept = is_slanted & may_keep & (not is_left_out)
    axes = (nonzeros(generators) & ~kept).any(axis=1) & (not is_left_out)
    weights = (np.abs(generators) * ~kept).compress(axes, axis=-2)
    directions = generators.compress(kept, axis=-1)
    if kept.any():
        length = np.abs(directions).max(axis=(-3, -2), keepdims=True)
        directions = directions / length
        lengths = np.eye(len(kept))[kept] * length.swapaxes(-1, -2)
        weights = np.concatenate([over(lengths, weights.shape[-3]), weights], axis=-2)
    return directions, axes, weights


def by_step(vector: Array, h: int, width: int) -> tuple[Array, Array]:
    """A vector as the two matrices that it lists, each with a row for every step."""
    shape = *vector.shape[:-1], h, -1
    return vector[..., : h * width].reshape(shape), vector[..., h * width :].reshape(shape)
