"""What the figures share: the colours, the margins, and which subsystems to show."""

import functools
from collections.abc import Sequence

import numpy as np

from common.arrays import Array
from common.certificate.guarantee import check_tubes, combine
from common.certificate.tubes import stacked
from common.errors import InputError
from tubepact.result import Result

TUBE, CONTRACT, LIMIT, PATH = "#009e73", "#d55e00", "#444444", "#000000"
CYCLE = "#ececf4"
REGIONS = ("#0072b2", "#e69f00", "#cc79a7", "#56b4e9", "#999933")
_TIGHTEST = 3


class View:
    """A result, with each subsystem's margin and the few subsystems that are drawn in detail."""

    def __init__(self, result: Result, subsystems: Sequence[str] | None) -> None:
        self.result, self.network = result, result._network
        self.certified = bool(result._answer.entries)
        self.margins = self._margins()
        self.order: list[int] = np.argsort(self.margins.round(12), kind="stable").tolist()
        """Tightest first."""
        names = [subsystems] if isinstance(subsystems, str) else subsystems
        self.shown = [result._find(name) for name in names] if names else self.order[:_TIGHTEST]
        self.stack = functools.cache(lambda k: stacked(result._tube(k).sections))

    def _margins(self) -> Array:
        """Each subsystem's robustness over `min_robustness`; or else its shortfall, negated."""
        network, result = self.network, self.result
        margins: Array = np.full(len(network.models), np.inf)
        if not self.certified:
            for entry in reversed(result.diagnosis):
                if entry["subsystem"]:
                    margins[result._find(entry["subsystem"])] = -(entry["shortfall"] or 0)
            return margins
        own = result._own_robustness()
        margins = np.array([np.inf if value is None else value for value in own], float)
        if network.spans:
            verdicts = check_tubes(network, [result._stored_tube(k) for k in range(len(own))])
            if any(verdict.faults for verdict in verdicts):
                raise InputError(
                    "the result's tubes are no certificate; `tubepact verify` says why"
                )
            for span, score in zip(
                network.spans,
                combine(network, result._stored_tube, verdicts).scores[len(own) :],
                strict=True,
            ):
                owners = list(span.root.owners)
                margins[owners] = np.minimum(margins[owners], score.robustness)
        margins -= network.min_robustness
        return margins


def label(text: str, most: int = 40) -> str:
    """A user's text for a figure: shortened, and never read as mathematics."""
    short = text if len(text) <= most else text[: most - 1] + "…"
    return short.replace("$", r"\$")
