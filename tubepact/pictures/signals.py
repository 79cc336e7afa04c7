"""States and inputs over time, against their limits (the paper's figure b), and the potential."""

from typing import Literal

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tubepact.pictures.view import CYCLE, LIMIT, PATH, REGIONS, TUBE, View, label

_MOST_STATES, _MOST_INPUTS = 6, 3


def draw(view: View) -> Figure:
    """A column for each subsystem shown, and a row for each of its signals."""
    models = [view.network.models[k] for k in view.shown]
    picks = [
        [*range(m.n)[:_MOST_STATES], *range(m.n, len(m.signals))[:_MOST_INPUTS]] for m in models
    ]
    rows = max(map(len, picks))
    figure = Figure((max(4.2 * len(models), 6.4), 1.6 * rows + 0.8), layout="constrained")
    for column, (k, model, signals) in enumerate(zip(view.shown, models, picks, strict=True)):
        stack, bounds = view.stack(k), model.limits.box()
        for row, signal in enumerate(signals):
            axes = figure.add_subplot(rows, len(models), row * len(models) + column + 1)
            is_input = signal >= model.n
            steps = np.arange(model.horizon + 1)
            index = np.minimum(steps, model.horizon - is_input)  # an input is held to the end
            if loop := model.loop:  # a second lap shows that it closes
                steps = np.arange(model.horizon + max(loop.period, loop.start // 4) + 1)
                index = loop.wrap(steps)
                axes.axvspan(loop.start, steps[-1], color=CYCLE, lw=0, label="repeats for ever")
                axes.axvline(model.horizon, color="white", lw=1.5 * (loop.period > 1), zorder=1)
            center, radius = stack[index, signal, 0], np.abs(stack[index, signal, 1:]).sum(axis=1)
            held: Literal["post"] | None = "post" if is_input else None
            axes.fill_between(
                steps,
                center - radius,
                center + radius,
                color=TUBE,
                alpha=0.5,
                step=held,
                label="tube",
            )
            line = "steps-post" if is_input else "default"
            axes.plot(steps, center, color=PATH, lw=0.8, drawstyle=line, label="centre")
            low, high = axes.get_ylim()
            for bound in (side[index, signal] for side in bounds):
                near = np.where(np.abs(bound - center) < 20 * (high - low), bound, np.nan)
                axes.plot(
                    steps, near, color=LIMIT, ls="--", lw=1, drawstyle=line, label="hard limit"
                )
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.set(
                ylabel=label(model.signals[signal], 18), title="" if row else label(model.name)
            )
        axes.set_xlabel("step")
    handles, names = axes.get_legend_handles_labels()
    named = dict(zip(names, handles, strict=True))
    figure.legend(named.values(), named, loc="outside lower center", ncols=5, frameon=False)
    return figure


def draw_potential(view: View) -> Figure:
    """The potential after each round, on a scale that is logarithmic down to zero."""
    potentials = np.array(view.result.stats["potentials"], float)
    figure = Figure((6.4, 3), layout="constrained")
    axes = figure.add_subplot()
    axes.plot(
        np.arange(1, len(potentials) + 1),
        potentials,
        color=REGIONS[0],
        marker="o",
        ms=3,
        clip_on=False,
    )
    smallest = max(potentials[potentials > 0].min(initial=1.0), 1e-9)
    axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(smallest)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="round", ylabel="potential", ylim=(0, max(2 * potentials.max(), smallest)))
    return figure
