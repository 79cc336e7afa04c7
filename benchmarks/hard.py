"""Hard negotiations: random networks near the largest disturbance that the centralized LP allows."""

import statistics
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import tubepact
from benchmarks.baseline import after_step_one
from benchmarks.networks import random_network
from common.arrays import Table
from common.problem.build import build
from coordinator.feasibility import InfeasibleError, satisfy
from coordinator.options import Options


def allowed(seed: int, disturbance: float) -> bool:
    """Whether the centralized method certifies a network, under any logic that it finds."""
    options = Options(method="centralized", couplings="boxed")
    try:
        return satisfy(after_step_one(build(random_network(seed, disturbance)), options)) is None
    except InfeasibleError:
        return False


def largest_disturbance(seed: int) -> float:
    """By bisection, to within 1%."""
    low, high = 1e-3, 256.0
    middle = 8.0
    while high > 1.01 * low:
        low, high = (middle, high) if allowed(seed, middle) else (low, middle)
        middle = max((low * high) ** 0.5, high / 2)
    return low


def trial(seed: int) -> Table:
    """The distributed method at 90% and at 110%, with every certificate verified and simulated."""
    largest, row = largest_disturbance(seed), dict[str, Any](seed=seed)
    for share in (90, 110):
        problem = tubepact.Problem.from_dict(random_network(seed, largest * share / 100))
        result = tubepact.synthesize(problem, backend="serial", couplings="boxed")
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
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(trial, range(networks)))
    rounds = [row["90"]["rounds"] for row in rows]
    return {
        "networks": networks,
        "certified_at_90": sum(row["90"]["status"] == "satisfied" for row in rows),
        "missed_seeds": [row["seed"] for row in rows if row["90"]["status"] != "satisfied"],
        "fell_back_at_90": sum(row["90"]["centralized_solves"] > 0 for row in rows),
        "certified_at_110": sum(row["110"]["status"] == "satisfied" for row in rows),
        "false_certificates": sum(not row[share]["sound"] for row in rows for share in ("90", "110")),
        "median_rounds": statistics.median(rounds),
        "worst_rounds": max(rounds),
    }
