"""The network coloured by margin. Of a large one, the surroundings of the tightest subsystems."""

import functools
from itertools import chain, islice

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.sparse import csgraph

from common.arrays import Array
from coordinator.network.graph import Graph
from tubepact.pictures.view import REGIONS, View, label

_MOST_DRAWN, _MOST_NAMED = 120, 24


def draw(view: View) -> Figure:
    """The graph, and beside it the spread of all the margins."""
    models, margins = view.network.models, view.margins
    whole = len(models) <= _MOST_DRAWN
    around = chain.from_iterable(Graph(view.network).rings(view.order[:4]))
    drawn = list(range(len(models))) if whole else list(islice(around, _MOST_DRAWN))
    place = {k: position for position, k in enumerate(drawn)}
    pairs = [(place[k], place[j]) for k in drawn for j in models[k].sources if j in place]
    edges = np.array(pairs, int).reshape(-1, 2)
    points, finite = _layout(len(drawn), edges), margins[np.isfinite(margins)]
    spread = len(finite) > _MOST_NAMED and np.ptp(finite) > 1e-9 * np.abs(finite).max()
    figure = Figure((11 if spread else 7.5, 5.2), layout="constrained")
    axes = figure.add_subplot(1, 3, (1, 2 if spread else 3))
    axes.add_collection(LineCollection(list(points[edges]), color="#bbbbbb", lw=0.8, zorder=1))
    scale = Normalize(finite.min(initial=0), finite.max(initial=0) if finite.any() else 1)
    known, size = np.isfinite(margins[drawn]), 160 if len(drawn) <= _MOST_NAMED else 45
    scatter = functools.partial(axes.scatter, s=size, ec="#555555", lw=0.5)
    scatter(*points[~known].T, color="#dddddd")
    dots = scatter(*points[known].T, c=margins[drawn][known], norm=scale)
    for k in drawn if len(drawn) <= _MOST_NAMED else [k for k in view.order[:4] if k in place]:
        name = label(models[k].name, 20)
        axes.annotate(name, points[place[k]], (7, 7), textcoords="offset points", size=8)
    figure.colorbar(dots, label="margin" if view.certified else "shortfall, negated", shrink=0.8)
    axes.set_title("" if whole else f"around the tightest 4 of {len(models):,} subsystems", size=10)
    axes.margins(0.1)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
    if spread:
        side = figure.add_subplot(1, 3, 3)
        side.hist(finite, 30, color=REGIONS[0])
        side.locator_params(nbins=4)
        side.set(xlabel="margin", ylabel="subsystems")
    return figure


def _layout(count: int, edges: np.ndarray) -> Array:
    """Points whose distances follow the graph's, by stress majorization from classical scaling."""
    adjacent = np.zeros((count, count))
    adjacent[tuple(edges.T)] = 1
    distance = csgraph.shortest_path(adjacent, directed=False)
    distance[np.isinf(distance)] = distance[np.isfinite(distance)].max() + 1
    centering = np.eye(count) - 1 / count
    spread, vectors = np.linalg.eigh(-centering @ distance**2 @ centering / 2)
    points: Array = np.random.default_rng(0).normal(0, 0.01, (count, 2))
    points[:, :count] += (vectors * np.sqrt(np.abs(spread)))[:, ::-1][:, :2]
    weight = (1 - np.eye(count)) / np.maximum(distance, 1) ** 2
    inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight)
    for _ in range(150):
        apart = np.linalg.norm(points[:, None] - points, axis=2)
        pull = weight * distance / np.maximum(apart, 1e-9)
        points = inverse @ (np.diag(pull.sum(axis=1)) - pull) @ points
    return points
