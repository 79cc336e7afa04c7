"""One subsystem of an indexed result, checked against its neighbours' contracts."""

import json
import math
from typing import NamedTuple

import numpy as np

from common.arrays import Indices, Table
from common.certificate.entries import StoredGeometry, from_entry
from common.certificate.guarantee import check_one, full_tube
from common.certificate.rounding import TubeError
from common.certificate.tubes import Tube
from common.certificate.verify import CERTIFIED, read_loop
from common.errors import InputError
from common.problem.model import Model, Network
from common.problem.outline import outline
from common.problem.reader import read_network, read_wiring
from common.results.indexed import Indexed
from common.results.record import FORMATS


class Single(NamedTuple):
    """What its controller is made from, and what the result claims of the network."""

    model: Model
    tube: Tube
    leeway: TubeError | None
    status: str
    robustness: float


def read_single(result: Indexed, name: str) -> Single | None:
    """None if only the whole can tell: a fault, whose message that gives, or a wider formula."""
    status, claimed = result.value("status"), result.value("robustness")
    known = result.value("format") in FORMATS and type(claimed) in (float, type(None))
    if not known or status not in CERTIFIED or result.value("overflows") is not False:
        return None
    try:
        network, tubes = _neighbourhood(result, name)
        verdict = check_one(network, tubes.__getitem__, 0, {})
    except (ValueError, LookupError, TypeError, AttributeError):
        return None
    satisfied = status == "satisfied"
    robustness = (math.inf if satisfied else -math.inf) if claimed is None else claimed
    if (
        verdict.faults
        or verdict.score.robustness < robustness
        or satisfied > verdict.score.satisfied
    ):
        return None
    tube = full_tube(network, tubes.__getitem__, 0)
    return Single(network.models[0], tube, verdict.leeway, status, robustness)


def _neighbourhood(result: Indexed, name: str) -> tuple[Network, list[Tube]]:
    """The subsystem, then its sources with nothing that enters them; and all their contracts."""
    couplings, loop = result.couplings_to(name), read_loop(result.value("loop"))
    rows = [result.subsystem(n) for n in dict.fromkeys([name, *(c["from"] for c in couplings)])]
    if None in rows:
        raise InputError("a subsystem is missing")
    tables, entries = [row[0] for row in rows if row], [json.loads(row[1]) for row in rows if row]
    head: Table = result.value("problem") | {"objective": "satisfy", "spec": None}
    head |= {"forever": True} if loop else {"horizon": result.value("horizon")}
    # The sources' own formulas may name others, and are no part of this check.
    shared = head.get("defaults", {}).pop("spec", None)
    tables = [{"spec": shared} | tables[0], *(own | {"spec": None} for own in tables[1:])]
    wiring = read_wiring(outline(head | {"subsystem": tables, "coupling": couplings}), loop)
    seen: list[Indices] = []
    for part, entry, used in zip(wiring.outline.parts, entries, wiring.seen(), strict=True):
        listed = [part.signals.index(signal) for signal in entry["contracts"]["signals"]]
        seen.append(np.union1d(listed, used).astype(np.intp))
    network = read_network(wiring, StoredGeometry(result.value("enclosures")), seen)
    return network, list(map(from_entry, network.models, entries))
