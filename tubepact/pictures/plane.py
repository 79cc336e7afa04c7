"""Subsystems that move in one plane, such as robots, in one panel with their obstacles."""

from collections import Counter

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from common.problem.model import Network
from tubepact.pictures.phase import outline, plane_of, regions_of
from tubepact.pictures.view import LIMIT, View, label

_MOST = 20


def sharing(network: Network) -> list[int]:
    """Those that formulas compare with each other along both of the same two states."""
    planes = {}
    for k, model in enumerate(network.models):
        plane = plane_of(model) if len(model.shares) else []
        if len(plane) == 2 and model.shares[:, plane].any(axis=0).all():
            planes[k] = tuple(model.states[i] for i in plane)
    usual, count = next(iter(Counter(planes.values()).most_common(1)), (None, 0))
    return [k for k, names in planes.items() if names == usual and count > 1][:_MOST]


def draw(view: View, members: list[int]) -> Figure:
    """Each one's tube, from a ring at its start. What it is to reach has its colour."""
    figure, models = Figure((8, 6.6), layout="constrained"), view.network.models
    axes, palette = figure.add_subplot(), colormaps["tab10" if len(members) <= 10 else "tab20"]
    tubes = {k: view.stack(k)[:, plane_of(models[k])] for k in members}
    shapes = {k: [outline(s[:, 0], s[:, 1:]) for s in tube] for k, tube in tubes.items()}
    points = np.vstack([corners for own in shapes.values() for corners in own])
    pad = 0.1 * (np.ptp(points, axis=0).max() or 1.0)
    low, high, obstacles = points.min(axis=0) - pad, points.max(axis=0) + pad, set[bytes]()
    for position, k in enumerate(members):
        colour, centers = palette(position), tubes[k][:, :, 0]
        for _, avoided, corners in regions_of(models[k], plane_of(models[k]), low, high):
            if avoided and corners.tobytes() not in obstacles:
                named = None if obstacles else "to be avoided"
                axes.add_patch(Polygon(corners, color=LIMIT, hatch="//", fill=False, label=named))
                obstacles.add(corners.tobytes())
            elif not avoided:
                axes.add_patch(Polygon(corners, color=colour, fill=False, ls="--"))
        for corners in shapes[k]:
            axes.add_patch(Polygon(corners, color=colour, alpha=0.35, lw=0))
        name = " " + label(models[k].name, 20)
        axes.plot(*centers.T, color=colour, lw=1, marker=".", ms=3, label=name)
        axes.plot(*centers[0], color=colour, marker="o", ms=9, mfc="none")
    across, up = (label(models[k].states[i]) for i in plane_of(models[k]))
    axes.set(
        xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=across, ylabel=up, aspect="equal"
    )
    figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    return figure
