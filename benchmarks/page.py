"""Writing measurements into `docs/performance.md`."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

from matplotlib.figure import Figure

from common.arrays import Table


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:.3g}" if value < 1000 else f"{value:,.0f}"
        return f"{value:,}" if type(value) is int else str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def machine() -> str:
    """The hardware and the versions that the figures belong to."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("highspy", "ray", "cvxpy", "numpy")
    )
    processor = model[1] if model else platform.machine()
    python = platform.python_version()
    return f"Measured on {os.cpu_count()} cores ({processor}), with Python {python}, {libraries}."


def fill(page: Path, sections: dict[str, str]) -> None:
    """Replace what stands between each section's two markers, if the page has them."""
    text = page.read_text("utf-8")
    for name, content in sections.items():
        opening, closing = f"<!-- {name} -->\n", f"<!-- /{name} -->"
        if opening not in text:
            continue
        text = (
            text[: text.index(opening) + len(opening)]
            + content
            + "\n"
            + text[text.index(closing) :]
        )
    page.write_text(text, "utf-8")


def plot_scaling(growth: dict[tuple[str, str], dict[int, Table]], path: Path) -> None:
    """Step 2 by both methods (the paper's figure c), beside the whole distributed run."""
    names = list(dict.fromkeys(name for name, _ in growth))
    figure = Figure((11, 3.6), layout="constrained")
    panels = figure.subplots(1, len(names), sharey=True)
    curves = (
        ("centralized", "step two", "centralized step 2", "#d55e00", "s-"),
        ("distributed", "step two", "distributed step 2", "#0072b2", "o-"),
        ("distributed", "wall", "distributed, whole run", "#777777", ".--"),
    )
    for axes, name in zip(panels, names, strict=True):
        for method, key, label, colour, style in curves:
            runs = growth[name, method]
            axes.loglog(
                list(runs), [run[key] for run in runs.values()], style, color=colour, label=label
            )
            for areas in (areas for areas, run in runs.items() if not run["finished"]):
                axes.annotate("capped", (areas, runs[areas][key]), ha="right")
        axes.set(title=name, xlabel="areas")
    panels[0].set_ylabel("seconds")
    panels[0].legend(frameon=False)
    figure.savefig(path, dpi=110)
