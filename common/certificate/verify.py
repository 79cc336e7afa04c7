"""The checker behind `tubepact verify`. It reads the result and nothing else."""

import math
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np

from common.arrays import Table
from common.certificate.check import Verdict
from common.certificate.dropped import read_dropped
from common.certificate.entries import StoredGeometry, from_entry
from common.certificate.guarantee import Guarantee, Tubes, bear_overflows, combine, span_scales
from common.certificate.margins import FORGIVEN, signal_spans
from common.certificate.parallel import check_all
from common.certificate.stored import StoredTubes
from common.certificate.tubes import Tube, stacked
from common.errors import InputError, brief
from common.problem import values
from common.problem.legacy import stored_outline
from common.problem.model import Network
from common.problem.reader import read
from common.timeline import Timeline

CERTIFIED = ("satisfied", "violated")
_CLAIM_ROUNDING = 1e-9
_SIXTH_DIGIT = 1e-6


@dataclass(frozen=True)
class Verification:
    """The outcome of checking a result. It is true when every claim holds."""

    failures: tuple[str, ...]
    """Each claim that does not hold, in words."""
    robustness: float | None = None
    """The robustness that the tubes prove, if they are a certificate."""
    forgiven: float = 0.0
    """The most by which a margin of zero, or a claim, is taken to hold without proof."""
    notes: tuple[str, ...] = ()
    """Where a claim holds only in the sense that an earlier version gave it."""
    sampled: bool = False
    """Whether the plant is in continuous time, and the claims are for its sampled model only."""

    def __bool__(self) -> bool:
        return not self.failures


def stored_network(result: Table) -> Network:
    """The problem inside a result, read without a solver."""
    geometry = StoredGeometry(result.get("enclosures", []))
    tables = stored_outline(result.get("problem"), result.get("format"))
    network = read(tables, geometry, read_loop(result.get("loop")))
    if network.between_steps:  # the reader has dropped the couplings itself
        return network
    dropped = read_dropped(network, result.get("dropped", []))
    return replace(network, dropped=dropped, sampled=result.get("sampled") is True)


def read_loop(entry: Any) -> Timeline | None:
    """The loop that a result or a checkpoint names."""
    if entry is None:
        return None
    entries = values.table(entry, "loop", Timeline._fields)
    lengths = (values.whole(entries.get(key), f"loop, {key}", 1) for key in Timeline._fields)
    return Timeline(*lengths)


def _counted(network: Network, entries: Any) -> list[Any]:
    found = len(values.listed(entries, "subsystems", "tables"))
    if found != len(network.models):
        raise InputError(f"subsystems: expected {len(network.models)} entries, found {found}")
    return list(entries)


def read_tubes(network: Network, entries: Any) -> list[Tube]:
    """Every subsystem's tube."""
    return list(map(from_entry, network.models, _counted(network, entries)))


def _verdicts(network: Network, entries: Any) -> tuple[Tubes, list[Verdict], list[object]]:
    try:
        stored = StoredTubes(network, list(map(msgspec.json.encode, _counted(network, entries))))
    except (UnicodeError, RecursionError, TypeError) as error:
        raise InputError(f"subsystems: not plain data: {error}") from None
    verdicts, claims = [], []
    for found in check_all(stored):
        if isinstance(found, InputError):
            raise found
        verdicts.append(found[0])
        claims.append(found[1])
    return stored.tube, bear_overflows(network, stored.tube, verdicts), claims


def verify(result: Table) -> Verification:
    """Check every claim of a result, given as the plain data of its file."""
    return examine(result)[0]


def examine(result: Table) -> tuple[Verification, list[Verdict]]:
    """`verify`, with each tube's verdict if the tubes are a certificate."""
    status = result.get("status")
    if status not in CERTIFIED:
        failure = f"the status is {brief(status)}: the result holds no certificate"
        return Verification((failure,)), []
    try:
        network = stored_network(result)
        tubes, verdicts, own = _verdicts(network, result.get("subsystems"))
    except InputError as error:
        return Verification((str(error),)), []
    faults = [
        f"subsystem '{model.name}': {fault}"
        for model, verdict in zip(network.models, verdicts, strict=True)
        for fault in verdict.faults
    ]
    if faults:
        return Verification(tuple(faults)), []
    with np.errstate(all="ignore"):
        guarantee = combine(network, tubes, verdicts)
        claims = _Claims(result, network, guarantee)
        claims.check_status()
        claims.check_robustness(own)
        claims.check_cost(tubes)
    if network.mixed_at_steps:
        claims.notes.append("its predicates that mix states and inputs hold only at the steps")
    failures, notes = tuple(claims.failures), tuple(claims.notes)
    found = Verification(failures, guarantee.robustness, claims.forgiven, notes, network.sampled)
    return found, verdicts


class _Claims:
    """A result's figures, against what its tubes prove.

    A file with no `forgiven` key is from a version that subtracted no rounding from its robustness,
    and whose cost was that of the tubes' centres.
    """

    def __init__(self, result: Table, network: Network, guarantee: Guarantee) -> None:
        self.result, self.network, self.guarantee = result, network, guarantee
        self.failures, self.notes = list[str](), list[str]()
        self.forgiven, self.early = guarantee.forgiven, "forgiven" not in result

    def check_status(self) -> None:
        result, h, level = self.result, self.network.horizon, self.network.min_robustness
        if result.get("horizon") != h:
            self.failures.append(f"the horizon is {h}, not {brief(result.get('horizon'))}")
        claimed: Any = result.get("robustness")
        if (result["status"] == "satisfied") != self.guarantee.satisfied:
            self.failures.append(
                f"the status is '{result['status']}', but the tubes guarantee a robustness of "
                f"{self.guarantee.robustness:.9g} against a min_robustness of {level:g}"
            )
        elif self.guarantee.satisfied and _is_number(claimed) and claimed < level:
            self.failures.append(
                f"the status is 'satisfied', but the robustness claimed is under {level:g}"
            )

    def check_robustness(self, own: list[Any]) -> None:
        """A lower guarantee than the tubes prove is still true. Null stands for an infinite one."""
        scores = self.guarantee.scores
        claims = [("the network", self.result.get("robustness"), range(len(scores)))] + [
            (f"subsystem '{model.name}'", own[k], range(k, k + 1))
            for k, model in enumerate(self.network.models)
        ]
        for owner, claimed, covered in claims:
            actual = min(scores[r].robustness for r in covered)
            if claimed is None:
                true = math.isinf(actual)
            else:
                true = _is_number(claimed) and all(self._reaches(r, claimed) for r in covered)
            if not true:
                self.failures.append(
                    f"{owner} claims a robustness of {brief(claimed)}; "
                    f"the tubes guarantee {actual:.9g}"
                )

    def _reaches(self, requirement: int, claimed: float) -> bool:
        score = self.guarantee.scores[requirement]
        if (excess := claimed - score.robustness) <= 0:
            return True
        if claimed > score.stored and not math.isclose(
            claimed, score.stored, rel_tol=_CLAIM_ROUNDING, abs_tol=score.stored - score.robustness
        ):
            return False
        self.forgiven = max(self.forgiven, excess + score.forgiven)
        digit = _SIXTH_DIGIT * abs(claimed) * self.early
        return excess <= digit or excess + score.forgiven <= FORGIVEN * self._scale(requirement)

    def _scale(self, requirement: int) -> float:
        """The smallest scale of a requirement's predicates."""
        models = self.network.models
        if requirement >= len(models):
            scales = span_scales(self.network, self.network.spans[requirement - len(models)])
        else:
            formula = models[requirement].formula
            assert formula is not None
            scales = np.abs(formula.matrix) @ signal_spans(models[requirement])
        return float(min(scales[scales > 0], default=0))

    def check_cost(self, tubes: Tubes) -> None:
        claimed, paid = self.result.get("cost"), self.guarantee.cost
        if claimed is None if paid is None else _close(claimed, paid):
            return
        costs = [(m.cost, tubes(k)) for k, m in enumerate(self.network.models) if m.cost]
        centres = math.fsum(cost.of(stacked(tube.sections)[..., 0]) for cost, tube in costs)
        if self.early and paid is not None and _close(claimed, centres):
            self.notes.append(
                f"this file's cost, {claimed:.6g}, is that of the tubes' centres, as an earlier "
                f"version defined it; the controllers pay {paid:.6g}. Solve it again for less"
            )
        else:
            self.failures.append(
                f"the cost claimed is {brief(claimed)}; the closed loop's is {paid}"
            )


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def _close(claimed: Any, actual: float) -> bool:
    return _is_number(claimed) and math.isclose(claimed, actual, rel_tol=_CLAIM_ROUNDING)
