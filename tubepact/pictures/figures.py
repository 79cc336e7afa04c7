"""The figures that a result has."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from common.files import PathLike
from tubepact.pictures import network, phase, plane, signals
from tubepact.pictures.view import View
from tubepact.result import Result, as_result


def plot(
    result: Result | PathLike, *, subsystems: Sequence[str] | None = None
) -> dict[str, Figure]:
    """Matplotlib figures by name: `phase`, `signals`, `potential` and `network`.

    The first two show the given subsystems, by default the three tightest, and need a certificate.
    The potential needs a distributed run. Subsystems that share a plane also have `plane`.
    """
    return figures_of(View(as_result(result), subsystems))


def figures_of(view: View) -> dict[str, Figure]:
    """Each figure that the view has the data for."""
    figures = {"phase": phase.draw(view), "signals": signals.draw(view)} if view.certified else {}
    if view.certified and (members := plane.sharing(view.network)):
        figures = {"plane": plane.draw(view, members)} | figures
    if view.result.stats.get("potentials"):
        figures["potential"] = signals.draw_potential(view)
    return figures | {"network": network.draw(view)}
