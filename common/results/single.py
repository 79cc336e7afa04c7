"""One subsystem of an indexed result, checked against its neighbours' contracts."""

import json
import math
from typing import NamedTuple

import numpy as np

from common.arrays import Indices, Table
from common.certificate.entries import StoredGeometry, from_entry
from common.certificate.guarantee import check_one, full_tube
from common.certificate.law_data import LawData, law_data
from common.certificate.tubes import Tube
from common.certificate.verify import CERTIFIED, read_loop
from common.errors import InputError
from common.problem import values
from common.problem.legacy import stored_outline
from common.problem.model import Network
from common.problem.outline import steps_of
from common.problem.reader import read_network, read_wiring
from common.results.indexed import Indexed
from common.results.record import FORMATS


class Single(NamedTuple):
    """What its controller is made from, and what the result claims of the network."""

    law: LawData
    status: str
    robustness: float


def read_single(result: Indexed, name: str) -> Single | None:
    """None if only the whole can tell: a fault, whose message that gives, or a wider formula."""
    status, claimed = result.value("status"), result.value("robustness")
    known = result.value("format") in FORMATS and type(claimed) in (float, type(None))
    if not known or status not in CERTIFIED or result.value("overflows") is not False:
        return None
    try:
        view = json.loads((result.subsystem(name) or ({}, b"{}"))[1]).get("view", [])
        network, tubes = _neighbourhood(result, [*dict.fromkeys([name, *view])])
        verdict = check_one(network, tubes.__getitem__, 0, {})
    except (ValueError, LookupError, TypeError, AttributeError):
        return None
    satisfied = status == "satisfied"
    robustness = (math.inf if satisfied else -math.inf) if claimed is None else claimed
    if (
        verdict.faults
        or network.models[0].guarded  # its guard keeps its part of the network's formula too
        or verdict.score.robustness < robustness
        or satisfied > verdict.score.satisfied
    ):
        return None
    tube = full_tube(network, tubes.__getitem__, 0)
    return Single(law_data(network.models[0], tube, verdict.leeway), status, robustness)


def _neighbourhood(result: Indexed, names: list[str]) -> tuple[Network, list[Tube]]:
    """Some subsystems, then their sources with nothing that enters them; and all their tubes.

    Only the first has its own formula.
    """
    problem = result.value("problem")
    if problem.get("between_steps"):
        raise InputError("its hold depends on the whole network")
    couplings = [coupling for name in names for coupling in result.couplings_to(name)]
    links = [link for link in problem.get("link", ()) if link["to"] in names]
    if any(not steps_of(link.get("delay", 1), "", problem.get("dt")) for link in links):
        raise InputError("a link with no delay depends on its source's couplings too")
    sources = (values.text(entries["from"], "from") for entries in couplings + links)
    rows = [result.subsystem(name) for name in dict.fromkeys([*names, *sources])]
    loop = read_loop(result.value("loop"))
    if None in rows:
        raise InputError("a subsystem is missing")
    tables, entries = [row[0] for row in rows if row], [json.loads(row[1]) for row in rows if row]
    head: Table = problem | {"objective": "satisfy", "spec": None}
    head |= {"forever": True} if loop else {"horizon": result.value("horizon")}
    # The sources' own formulas may name others, and are no part of this check.
    defaults = head.get("defaults", {})
    head["defaults"], shared = defaults | {"spec": None}, {"spec": defaults.get("spec")}
    tables = [shared | tables[0], *(own | {"spec": None} for own in tables[1:])]
    document = head | {"subsystem": tables, "coupling": couplings, "link": links}
    outline = stored_outline(document, result.value("format"))
    wiring = read_wiring(outline, StoredGeometry(result.value("enclosures")), loop)
    seen: list[Indices] = []
    for part, entry, used in zip(wiring.outline.parts, entries, wiring.seen(), strict=True):
        listed = [part.signals.index(signal) for signal in entry["contracts"]["signals"]]
        seen.append(np.union1d(listed, used).astype(np.intp))
    network = read_network(wiring, seen)
    return network, list(map(from_entry, network.models, entries))
