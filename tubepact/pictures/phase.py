"""The phase plane: tubes, contracts and the formula's regions (the paper's figure a)."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from common.arrays import Array, at
from common.problem.model import Model
from common.stl.syntax import Atom, Junction, Node
from tubepact.pictures.view import CONTRACT, PATH, REGIONS, TUBE, View, label

_MOST_EDGES = 32
_HATCHED: dict[str, Any] = {"hatch": "//", "fill": False, "alpha": 0.6}
_SHADED = {"alpha": 0.22, "lw": 0}


def draw(view: View) -> Figure:
    """A panel for each subsystem shown."""
    columns = min(len(view.shown), 3)
    rows = -(-len(view.shown) // columns)
    figure = Figure((max(4.2 * columns, 6.4), 4.6 * rows), layout="constrained")
    for position, k in enumerate(view.shown):
        _panel(figure.add_subplot(rows, columns, position + 1), view, k)
    return figure


def outline(center: Array, generators: Array) -> Array:
    """The corners of a zonotope in the plane, in order."""
    is_downward = (generators[1] < 0) | ((generators[1] == 0) & (generators[0] < 0))
    upward = generators * np.where(is_downward, -1, 1)
    edges = upward.T[np.argsort(np.arctan2(upward[1], upward[0]))]
    if len(edges) > _MOST_EDGES:  # join those of nearly one direction, which no eye tells apart
        unit = edges / (np.abs(edges).sum(axis=0) + 1e-300)
        turned = np.abs(np.arctan2(unit[:, 1], unit[:, 0]) - np.arctan2(unit[0, 1], unit[0, 0]))
        group = (turned / np.pi * _MOST_EDGES).astype(int)
        edges = np.add.reduceat(edges, np.flatnonzero(np.diff(group, prepend=-1)))
    half = np.vstack([np.zeros(2), 2 * np.cumsum(edges, axis=0)]) - edges.sum(axis=0)
    corners: Array = center + np.vstack([half, -half])
    return corners


def _panel(axes: Any, view: View, k: int) -> None:
    model, stack = view.network.models[k], view.stack(k)
    plane = plane_of(model)
    if len(plane) == 1:  # a single state is drawn against the step
        clock = np.zeros_like(stack[:, :1])
        clock[:, 0, 0] = np.arange(len(stack))
        sections = np.concatenate([clock, stack[:, :1]], axis=1)
    else:
        sections = stack[:, plane]
    shapes = [outline(section[:, 0], section[:, 1:]) for section in sections]
    points = np.vstack(shapes)
    pad = 0.15 * np.ptp(points, axis=0)
    pad[pad == 0] = np.maximum(np.abs(points).max(axis=0), 1e-3)[pad == 0]
    low, high = points.min(axis=0) - pad, points.max(axis=0) + pad
    colours, centers = cycle(REGIONS), sections[:, :, 0]
    for text, avoided, corners in list(regions_of(model, plane, low, high))[:6]:
        style = _HATCHED if avoided else _SHADED
        axes.add_patch(Polygon(corners, color=next(colours), label=" " + label(text, 28), **style))
    for step, corners in enumerate(_contracts(view, k, plane, sections)):
        named = None if step else "contract"
        axes.add_patch(Polygon(corners, fill=False, color=CONTRACT, lw=0.7, label=named))
    for step, corners in enumerate(shapes):
        named = None if step else "tube"
        axes.add_patch(Polygon(corners, color=TUBE, alpha=0.7, lw=1.5, zorder=3, label=named))
        if step % -(-len(shapes) // 13) == 0:
            axes.annotate(str(step), centers[step], (4, 4), textcoords="offset points", size=7)
    axes.plot(*centers.T, color=PATH, lw=0.7, marker=".", ms=2, zorder=4, label="centre")
    names = ["step", *(label(model.states[i]) for i in plane)][-2:]
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=names[0], ylabel=names[1])
    axes.set_title(label(model.name))
    axes.legend(fontsize=7, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3)


def plane_of(model: Model) -> list[int]:
    """The two states that the formulas speak of most."""
    rows = np.vstack([model.formula.matrix, model.shares]) if model.formula else model.shares
    mentions = np.count_nonzero(rows, axis=0)
    return sorted(np.argsort(-mentions[: len(model.own_states)], kind="stable")[:2].tolist())


def _contracts(view: View, k: int, plane: list[int], sections: Array) -> Iterator[Array]:
    """Each step's contract. Along a state that no neighbour sees, it just overhangs the tube."""
    contract, seen = view.result._tube(k).contract, view.network.models[k].seen.tolist()
    axes = [(axis, seen.index(s)) for axis, s in enumerate(plane, 2 - len(plane)) if s in seen]
    overhang = 0.02 * np.ptp(sections[:, :, 0], axis=0)
    for step in range(len(contract.center) if axes else 0):
        template = np.eye(len(seen)) if contract.template is None else at(contract.template, step)
        center = sections[step, :, 0].copy()
        free = np.abs(sections[step, :, 1:]).sum(axis=1) + overhang
        generators = np.zeros((2, template.shape[1]))
        for axis, row in axes:
            center[axis] = contract.center[step, row]
            generators[axis] = template[row] * contract.size[step]
            free[axis] = 0
        yield outline(center, np.hstack([generators, np.diag(free)]))


def regions_of(
    model: Model, plane: list[int], low: Array, high: Array
) -> Iterator[tuple[str, bool, Array]]:
    """Each sub-formula that is a convex region of the plane, or the outside of one."""
    pending: list[Node] = [model.formula.root] if model.formula else []
    drawn: set[Node | str] = set()
    for node in pending:
        if node in drawn:
            continue
        drawn.add(node)
        avoided = isinstance(node, Junction) and not node.every
        atoms = _flat(node, not avoided)
        if atoms is None:
            pending += node.children
        elif node.text not in drawn and all(
            a.terms and not a.course and {p for _, p in a.terms} <= set(plane) for a in atoms
        ):
            drawn.add(node.text)
            corners = np.array([low, [high[0], low[1]], high, [low[0], high[1]]])
            for atom in atoms:
                weights = {position: weight for (_, position), weight in atom.terms.items()}
                normal = np.array([0.0, *(weights.get(s, 0.0) for s in plane)][-2:])
                values = corners @ normal + atom.constant
                corners = _clipped(corners, -values if avoided else values)
            if len(corners):
                yield node.text, avoided, corners


def _flat(node: Node, every: bool, depth: int = 4) -> list[Atom] | None:
    """The predicates of a plain conjunction, or of a plain disjunction."""
    if isinstance(node, Atom):
        return [node]
    if not isinstance(node, Junction) or node.every != every or not depth:
        return None
    parts = [_flat(child, every, depth - 1) for child in node.children]
    return None if None in parts else [atom for part in parts for atom in part or ()]


def _clipped(corners: Array, values: Array) -> Array:
    """The part of a convex polygon where an affine function, given at the corners, is >= 0."""
    kept = []
    for k in range(len(corners)):
        before, here = values[k - 1], values[k]
        if before * here < 0:
            kept.append(corners[k - 1] + (corners[k] - corners[k - 1]) * before / (before - here))
        if here >= 0:
            kept.append(corners[k])
    return np.array(kept).reshape(-1, 2)
