"""The checker behind `tubepact verify`. It reads the result and nothing else."""

import math
from dataclasses import dataclass
from typing import Any

from common.arrays import Table
from common.certificate.check import Guarantee, Verdict, check, combine
from common.certificate.entries import StoredGeometry, from_entry
from common.certificate.tubes import Dynamics, Tube
from common.errors import InputError, brief
from common.problem import values
from common.problem.model import Network
from common.problem.outline import outline
from common.problem.reader import read

CERTIFIED = ("satisfied", "violated")
_CLAIM_ROUNDING = 1e-9


@dataclass(frozen=True)
class Verification:
    """The outcome of checking a result. It is true when every claim holds."""

    failures: tuple[str, ...]
    """Each claim that does not hold, in words."""
    robustness: float | None = None
    """The robustness that the tubes prove, if they are a certificate."""

    def __bool__(self) -> bool:
        return not self.failures


def stored_network(result: Table) -> Network:
    """The problem inside a result, read without a solver."""
    return read(outline(result.get("problem")), StoredGeometry(result.get("enclosures", [])))


def read_tubes(network: Network, entries: Any) -> list[Tube]:
    """Every subsystem's tube."""
    found = len(values.listed(entries, "subsystems", "tables"))
    if found != len(network.models):
        raise InputError(f"subsystems: expected {len(network.models)} entries, found {found}")
    return [from_entry(model, entry) for model, entry in zip(network.models, entries, strict=True)]


def check_tubes(network: Network, tubes: list[Tube]) -> list[Verdict]:
    """Each tube's verdict, against its neighbours' contracts. None is stacked with another."""
    return [
        check(
            Dynamics(model, [tubes[source].contract for source in model.sources], tube.reduction),
            tube,
            network.min_robustness,
        )[0]
        for model, tube in zip(network.models, tubes, strict=True)
    ]


def verify(result: Table) -> Verification:
    """Check every claim of a result, given as the plain data of its file."""
    status = result.get("status")
    if status not in CERTIFIED:
        return Verification((f"the status is {brief(status)}: the result holds no certificate",))
    try:
        network = stored_network(result)
        verdicts = check_tubes(network, read_tubes(network, result.get("subsystems")))
    except InputError as error:
        return Verification((str(error),))
    faults = [
        f"subsystem '{model.name}': {fault}"
        for model, verdict in zip(network.models, verdicts, strict=True)
        for fault in verdict.faults
    ]
    if faults:
        return Verification(tuple(faults))
    guarantee = combine(network, verdicts)
    return Verification(tuple(_false_claims(result, network, guarantee)), guarantee.robustness)


def _false_claims(result: Table, network: Network, guarantee: Guarantee) -> list[str]:
    failures = []
    if result.get("horizon") != network.horizon:
        failures.append(f"the horizon is {network.horizon}, not {brief(result.get('horizon'))}")
    proved, level = guarantee.robustness, network.min_robustness
    if (result["status"] == "satisfied") != guarantee.satisfied:
        failures.append(
            f"the status is '{result['status']}', but the tubes guarantee a robustness of "
            f"{proved:.9g} against a min_robustness of {level:g}"
        )
    claims = [("the network", result.get("robustness"), proved)] + [
        (f"subsystem '{entry['name']}'", entry.get("robustness"), score.robustness)
        for entry, score in zip(result["subsystems"], guarantee.scores, strict=False)
    ]
    for owner, claimed, actual in claims:
        if not _at_most(claimed, actual):
            failures.append(
                f"{owner} claims a robustness of {brief(claimed)}; the tubes guarantee {actual:.9g}"
            )
    if (
        not failures
        and guarantee.satisfied
        and math.isfinite(proved)
        and result["robustness"] < level
    ):
        failures.append(f"the status is 'satisfied', but the robustness claimed is under {level:g}")
    cost = result.get("cost")
    if not (cost is None if guarantee.cost is None else _close(cost, guarantee.cost)):
        failures.append(f"the cost claimed is {brief(cost)}; the tubes' is {guarantee.cost}")
    return failures


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def _close(claimed: Any, actual: float) -> bool:
    return _is_number(claimed) and math.isclose(claimed, actual, rel_tol=_CLAIM_ROUNDING)


def _at_most(claimed: Any, actual: float) -> bool:
    """A lower guarantee than the tubes prove is still true. Null stands for an infinite one."""
    if claimed is None:
        return math.isinf(actual)
    return _is_number(claimed) and (claimed <= actual or _close(claimed, actual))
