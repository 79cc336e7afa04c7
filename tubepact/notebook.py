"""Problems and results as tables of HTML, which a notebook shows."""

from collections.abc import Iterable, Sequence
from html import escape

from common.problem.model import Network

_ROWS = 12


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cells(tag: str, row: Sequence[object]) -> str:
        shown = (f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row)
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in shown) + "</tr>"

    head = cells("th", header) if header else ""
    return f"<table>{head}{''.join(cells('td', row) for row in rows)}</table>"


def _more(network: Network) -> str:
    left = len(network.models) - _ROWS
    return f"<p>and {left:,} more</p>" * (left > 0)


def problem_table(network: Network) -> str:
    models = network.models
    rows = [
        [
            model.name,
            ", ".join(model.own_states),
            ", ".join(model.inputs),
            ", ".join(models[j].name for j in model.sources[:8] if models[j] is not model),
            model.formula.root.text if model.formula else "",
        ]
        for model in models[:_ROWS]
    ]
    title = escape(network.document.get("name") or "Problem")
    length = "for ever" if network.timeline.is_endless else f"over {network.horizon} steps"
    spec = network.document.get("spec", "")[:300]
    shared = f"<p>Together: {escape(spec)}</p>" if spec else ""
    listed = table(("subsystem", "states", "inputs", "coupled from", "formula"), rows)
    head = f"<p><b>{title}</b>: {len(models):,} subsystems, {length}</p>"
    return f"{head}{listed}{_more(network)}{shared}"


def result_table(network: Network, summary: str, claims: Sequence[float | None]) -> str:
    """The summary, and the tightest subsystems."""
    ranked = sorted(range(len(claims)), key=lambda k: (claims[k] is None, claims[k]))[:_ROWS]
    rows = [[network.models[k].name, "" if claims[k] is None else claims[k]] for k in ranked]
    listed = table(("subsystem", "guaranteed robustness"), rows) + _more(network) if rows else ""
    return f"<pre>{escape(summary)}</pre>{listed}"
