"""States and inputs over time, against their limits (the paper's figure b), and the potential."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from common.arrays import Array
from tubepact.pictures.view import CONTRACT, CYCLE, LIMIT, PATH, REGIONS, TUBE, View, label

_MOST_STATES, _MOST_INPUTS = 6, 3


def draw(view: View) -> Figure:
    """A column for each subsystem shown, and a row for each of its signals."""
    models = [view.network.models[k] for k in view.shown]
    picks = [
        [*range(len(m.own_states))[:_MOST_STATES], *range(m.n, len(m.signals))[:_MOST_INPUTS]]
        for m in models
    ]
    rows, named = max(map(len, picks)), dict[str, Any]()
    figure = Figure((max(4.2 * len(models), 6.4), 1.6 * rows + 0.8), layout="constrained")
    for column, (k, model, signals) in enumerate(zip(view.shown, models, picks, strict=True)):
        asked = view.bands(k)
        for row, signal in enumerate(signals):
            axes = figure.add_subplot(rows, len(models), row * len(models) + column + 1)
            _panel(axes, view, k, signal, asked[..., signal])
            title = "" if row else label(model.name)
            axes.set(ylabel=label(model.signals[signal], 18), title=title)
            named |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        axes.set_xlabel(view.clock[1])
    figure.legend(
        list(named.values()), list(named), loc="outside lower center", ncols=5, frameon=False
    )
    return figure


def _panel(axes: Any, view: View, k: int, signal: int, asked: Array) -> None:
    model, stack, (tick, unit) = view.network.models[k], view.stack(k), view.clock
    is_input, steps = signal >= model.n, np.arange(model.horizon + 1)
    index = np.minimum(steps, model.horizon - is_input)  # an input is held to the end
    run = view.breaking.get(f"{model.name}.{model.signals[signal]}")
    if (loop := model.timeline).is_endless:  # a second lap shows that it closes
        steps = np.arange(model.horizon + max(loop.period, loop.start // 4) + 1)
        steps = steps if run is None else np.arange(max(len(steps), len(run)))
        index = loop.wrap(steps)
        axes.axvspan(
            loop.start * tick, steps[-1] * tick, color=CYCLE, lw=0, label="repeats for ever"
        )
        axes.axvline(model.horizon * tick, color="white", lw=1.5 * (loop.period > 1), zorder=1)
    time, center = steps * tick, stack[index, signal, 0]
    radius = np.abs(stack[index, signal, 1:]).sum(axis=1)
    line = "steps-post" if is_input else "default"
    ends, held = (center - radius, center + radius), "post" if is_input else None
    axes.fill_between(time, *ends, color=TUBE, alpha=0.5, step=held, label="tube", zorder=2)
    axes.plot(time, center, color=PATH, lw=0.8, drawstyle=line, label="centre")
    if run is not None:
        axes.plot(
            time[: len(run)], run, color=CONTRACT, lw=1.2, drawstyle=line, label="a breaking run"
        )
    reach = 20 * np.ptp(axes.get_ylim())
    if (free := view.freedom(k, signal)) is not None:
        free = np.clip(free[:, index], center - reach, center + reach)
        axes.fill_between(time, *free, color=REGIONS[3], alpha=0.25, step=held, label="freedom")
    for bound in (side[index, signal] for side in model.limits.box()):
        if np.isfinite(near := np.where(np.abs(bound - center) < reach, bound, np.nan)).any():
            axes.plot(time, near, color=LIMIT, ls="--", lw=1, drawstyle=line, label="hard limit")
    for bound in asked[:, index]:
        if (near := np.abs(bound - center) < reach).any():
            cells = time[near] - tick / 2 * (not is_input), time[near] + tick / 2 * (1 + is_input)
            axes.hlines(bound[near], *cells, color=REGIONS[0], lw=1.6, label="formula")
    if unit == "step":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def draw_potential(view: View) -> Figure:
    """The potential after each round, on a scale that is logarithmic down to zero."""
    potentials = np.array(view.result.stats["potentials"], float)
    figure = Figure((6.4, 3), layout="constrained")
    axes = figure.add_subplot()
    rounds = np.arange(1, len(potentials) + 1)
    axes.plot(rounds, potentials, color=REGIONS[0], marker="o", ms=3, clip_on=False)
    smallest = max(potentials[potentials > 0].min(initial=1.0), 1e-9)
    axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(smallest)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="round", ylabel="potential", ylim=(0, max(2 * potentials.max(), smallest)))
    return figure
