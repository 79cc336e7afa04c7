"""What the figures share: the colours, the margins, and which subsystems to show."""

import functools
from collections.abc import Sequence

import numpy as np

from common.arrays import Array
from common.certificate.guarantee import check_tubes, combine
from common.certificate.tubes import least, stacked
from common.errors import InputError
from common.problem.bands import bands
from tubepact.analysis.simulation import simulate
from tubepact.result import Result

TUBE, CONTRACT, LIMIT, PATH = "#009e73", "#d55e00", "#444444", "#000000"
CYCLE = "#ececf4"
REGIONS = ("#0072b2", "#e69f00", "#cc79a7", "#56b4e9", "#999933")
_TIGHTEST = 3
_UNITS = ((3600.0, "h"), (60.0, "min"), (1.0, "s"), (1e-3, "ms"))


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
        self.stack = functools.cache(lambda k: stacked(result._tube(k).zonotopes()))

    @functools.cached_property
    def clock(self) -> tuple[float, str]:
        """What a step is worth on a time axis, and that axis's label."""
        if (dt := self.network.document.get("dt")) is None:
            return 1.0, "step"
        length = dt * self.network.horizon
        fitting = (unit for unit in _UNITS if length >= unit[0] * (0.3 if unit[1] == "s" else 3))
        seconds, name = next(fitting, _UNITS[-1])
        return dt / seconds, f"time ({name})"

    @functools.cached_property
    def breaking(self) -> dict[str, Array]:
        """The trace of the run that the diagnosis holds, if it holds one."""
        if not any("run" in entry for entry in self.result.diagnosis):
            return {}
        return simulate(self.result, "worst", runs=1).traces[0]

    def bands(self, k: int) -> Array:
        """What its formula asks of each signal, along the branches that its tube takes."""
        model, logic = self.network.models[k], None
        if formula := model.formula:
            tree = formula.tree
            values = least(formula.matrix, self.stack(k)) + formula.by_step
            logic = tree.select(tree.evaluate(values[tree.step, tree.atom]))
        return bands(model, logic)

    def freedom(self, k: int, signal: int) -> Array | None:
        """By side and step, the bounds that a guard keeps on one signal, if it keeps any."""
        if (guard := self.result._guard(k)) is None:
            return None
        is_own = (guard.signal_forms == np.eye(guard.center.shape[1])[signal]).all(axis=1)
        sides = np.array([guard.tables.lower, guard.tables.upper])[..., is_own]
        return guard.center[:, signal] + sides[..., 0] if is_own.any() else None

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
            scores = combine(network, result._stored_tube, verdicts).scores[len(own) :]
            for span, score in zip(network.spans, scores, strict=True):
                owners = list(span.root.owners)
                margins[owners] = np.minimum(margins[owners], score.robustness)
        margins -= network.min_robustness
        return margins


def label(text: str, most: int = 40) -> str:
    """A user's text for a figure: shortened, and never read as mathematics."""
    short = text if len(text) <= most else text[: most - 1] + "…"
    return short.replace("$", r"\$")
