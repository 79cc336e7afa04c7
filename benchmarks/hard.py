"""Hard negotiations: random networks near the largest disturbance that the LP allows."""

import statistics
from typing import Any

import tubepact
from benchmarks.baseline import prepared
from benchmarks.networks import random_network
from benchmarks.processes import worker_pool
from common.arrays import Table
from common.problem.build import build
from common.stl.tree import Logic
from common.tuning import MARGIN
from coordinator.context import Context
from coordinator.contracts.objectives import JointObjective
from coordinator.contracts.solving import solve
from coordinator.logic.first import choose_logic
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.options import Options
from coordinator.search.loop import search
from coordinator.search.moves.logic import OtherLogic
from coordinator.search.satisfying import Satisfying


def _run(seed: int, disturbance: float) -> tuple[Context, Iterate]:
    options = Options(method="centralized", couplings="boxed")
    return prepared(build(random_network(seed, disturbance)), options)


def _lp_allows(seed: int, disturbance: float, logic: tuple[Logic, ...]) -> bool:
    context, start = _run(seed, disturbance)
    objective = JointObjective.for_contracts(start.approximation, context.instance.requirements)
    whole = Region.whole(context.instance)
    return solve(context, whole, start, objective, dict(enumerate(logic))).value < MARGIN


def _working_logic(seed: int, disturbance: float) -> tuple[Logic, ...] | None:
    context, start = _run(seed, disturbance)
    aim = Satisfying()
    best = search(aim, aim.negotiate(context, choose_logic(context, start)), [OtherLogic()])
    return best.iterate.logic if best.certificate else None


def largest_disturbance(seed: int) -> float:
    """To within 1%: by bisection under one logic, and again while another allows more."""
    low = high = 0.01
    while logic := _working_logic(seed, high):
        low, high = high, 1000.0
        while high > 1.01 * low:
            middle = (low * high) ** 0.5
            low, high = (middle, high) if _lp_allows(seed, middle, logic) else (low, middle)
    return low


def trial(seed: int) -> Table:
    """The distributed method at 90% and at 110%, with every certificate verified and simulated."""
    largest, row = largest_disturbance(seed), dict[str, Any](seed=seed)
    for share in (90, 110):
        problem = tubepact.Problem.from_dict(random_network(seed, largest * share / 100))
        result = tubepact.synthesize(
            problem, method="distributed", backend="serial", couplings="boxed"
        )
        sound = True
        if result.status in ("satisfied", "violated"):
            worst = tubepact.simulate(result, "worst", runs=20)
            sound = bool(tubepact.verify(result)) and worst.robustness >= worst.guarantee - 1e-9
        row[str(share)] = {
            "status": result.status,
            "sound": sound,
            "rounds": result.stats["rounds"],
            "centralized_solves": result.stats.get("centralized_solves", 0),
        }
    return row


def measure(networks: int) -> Table:
    """The counts over the first seeds."""
    with worker_pool() as pool:
        rows = list(pool.map(trial, range(networks)))
    for row in rows:
        if row["90"]["status"] != "satisfied" or row["90"]["centralized_solves"]:
            print(row)
    rounds = [row["90"]["rounds"] for row in rows]
    return {
        "networks": networks,
        "certified_at_90%": sum(row["90"]["status"] == "satisfied" for row in rows),
        "of_those_by_a_centralized_solve": sum(row["90"]["centralized_solves"] > 0 for row in rows),
        "certified_at_110%": sum(row["110"]["status"] == "satisfied" for row in rows),
        "false_certificates": sum(
            not row[share]["sound"] for row in rows for share in ("90", "110")
        ),
        "median_rounds": statistics.median(rounds),
        "worst_rounds": max(rounds),
    }
