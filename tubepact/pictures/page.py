"""The report: one HTML page that needs no other file and runs no script."""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Literal

from matplotlib.figure import Figure

from common.files import (
    PathLike,
    check_ours,
    check_writable,
    make_folder,
    protecting_inputs,
    write_whole,
)
from common.problem import values
from common.results.summary import CAUSES, cycle, explain
from tubepact.notebook import table
from tubepact.pictures.figures import figures_of
from tubepact.pictures.view import View
from tubepact.result import Result, as_result, verify

FORMATS = ("png", "svg", "pdf")
_CREATOR = "Drawn by tubepact"
"""In each figure's metadata. Only a file that has it is replaced by a figure."""
_ROWS = 12
_CAPTIONS = {
    "plane": ("In their shared plane", "Each starts at its ring and stays in its tube. Dashed "
              "regions are its formula's; hatched ones are to be avoided."),
    "phase": ("Tubes in the phase plane", "The state is inside the tube at each numbered step. "
              "Shaded regions are the formula's; hatched ones are to be avoided."),
    "signals": ("States and inputs over time",
                "Each band holds every value that any disturbance can cause. Blue lines are "
                "what the formula asks."),
    "potential": ("The negotiation", "How far the contracts were from agreeing after each round. "
                  "It starts again with each further program that was solved, and may stop "
                  "above zero where a joint program settled the rest."),
    "network": ("The network", "A subsystem's margin is its guaranteed robustness over the least "
                "that counts. Grey ones have none to show."),
}  # fmt: skip
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 1100px;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin: 2.2rem 0 .2rem; font-size: 1.2rem } img { max-width: 100% } p { margin: .3rem 0 .8rem }
table { border-collapse: collapse } th, td { text-align: left; padding: .25rem 1.4rem .25rem 0;
       border-bottom: 1px solid #e3e3e3; vertical-align: top }
pre { background: #f5f5f5; padding: .8rem; white-space: pre-wrap }
.status { color: #fff; background: #b3401a; border-radius: 4px; padding: .1rem .6rem;
       font-size: 1.1rem;
       vertical-align: middle } .good { background: #007a59 }
"""


@protecting_inputs()
def report(
    result: Result | PathLike,
    path: PathLike,
    *,
    subsystems: Sequence[str] | None = None,
    figures: PathLike | None = None,
    format: Literal["png", "svg", "pdf"] = "png",
) -> list[Path]:
    """Write a result as one self-contained HTML page. Returns the files written.

    Args:
        subsystems: those to draw in detail; by default the three tightest.
        figures: a folder in which to write each figure too, in `format`. If a file there would be
            replaced that tubepact did not write, nothing is written.
    """
    kind = values.choice(format, "format", FORMATS)
    view = View(as_result(result), subsystems)
    check_writable(path)
    drawn = figures_of(view)
    files = {Path(path): _page(view, drawn).encode()}
    if figures is not None:
        make_folder(figures)
        for name, figure in drawn.items():
            file = Path(figures, f"{name}.{kind}")
            check_writable(file)
            check_ours(file, _CREATOR.encode(), "move it, or name another folder for the figures")
            files[file] = _image(figure, kind)
    for file, content in files.items():
        write_whole(file, content)
    return list(files)


def _image(figure: Figure, kind: str) -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the font lacks a name's script
        figure.savefig(stream, format=kind, dpi=130, metadata={"Creator": _CREATOR})
    return stream.getvalue()


def _page(view: View, figures: dict[str, Figure]) -> str:
    result, network, stats = view.result, view.network, view.result.stats
    title = escape(network.document.get("name") or "tubepact result")
    failures = verify(result).failures if view.certified else ()
    checked = f"FAILS: {failures[0]}" if failures else "checked again for this page"
    repeats = network.timeline.is_endless and view.certified
    facts = {
        "Guaranteed robustness": result.robustness,
        "Cost": result.cost,
        "Certificate": checked if view.certified else None,
        "Network": f"{len(network.models):,} subsystems over {network.horizon} steps",
        "For ever": cycle(network.timeline) if repeats else None,
        "Run": f"{stats['method']}, {stats['backend']}, {stats['rounds']} rounds, "
        f"{stats['seconds']['total']:.2f} s",
    }
    good = " good" * (result.status == "satisfied" and not failures)
    notes = (*network.notes[:_ROWS], *stats.get("warnings", ()))
    parts = [
        f'<h1>{title} <span class="status{good}">'
        f"{'unverified' if failures else escape(result.status)}</span></h1>",
        table((), [(key, value) for key, value in facts.items() if value is not None]),
        *(f"<p>{escape(note)}</p>" for note in notes),
    ]
    if result.diagnosis:
        keys = ("subsystem", "constraint", "detail", "step", "shortfall")
        rows = [
            [*(e[key] for key in keys), CAUSES[e["cause"]].split(":")[0]]
            for e in result.diagnosis[:_ROWS]
        ]
        words = escape("\n".join(explain(result.diagnosis)))
        parts += ["<h2>Diagnosis</h2>", f"<pre>{words}</pre>", table((*keys, "cause"), rows)]
    for name, figure in figures.items():
        heading, caption = _CAPTIONS[name]
        source = "data:image/svg+xml;base64," + base64.b64encode(_image(figure, "svg")).decode()
        parts += [f"<h2>{heading}</h2><p>{caption}</p>", f'<img alt="{heading}" src="{source}">']
    tightest = [(network.models[k], float(view.margins[k])) for k in view.order[:_ROWS]]
    if rows := [
        [m.name, margin, m.formula.root.text if m.formula else ""]
        for m, margin in tightest
        if math.isfinite(margin) and view.certified
    ]:
        header = "subsystem", "margin", "own formula"
        parts += ["<h2>The tightest subsystems</h2>", table(header, rows)]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
