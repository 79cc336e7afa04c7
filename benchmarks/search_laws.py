"""Five laws that the search must keep, each to 1% of the objective.

A law takes a seed, and gives the share by which it is missed; NaN if there is nothing to compare.
"""

import copy
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import tubepact
from agents.laws.widths import laws_of
from benchmarks import devices
from benchmarks.mixed_problems import box, problem_and_edit
from benchmarks.page import table
from benchmarks.processes import worker_pool
from common.arrays import Table
from common.tubes.law_units import without_design
from coordinator.search.conclusion import Conclusion
from tubepact.parts import plain

TOLERANCE = 0.01
_ZERO = 1e-4
"""An objective under this is zero but for the solvers' errors."""


class Merit(NamedTuple):
    """More is better, in each."""

    is_satisfied: bool
    value: float
    steps: int = 0
    """For ever, those over which a cost is paid. Costs over different ones cannot be compared."""

    def loses_to(self, rival: "Merit") -> float:
        """By what share of the objective. A violated formula is not compared with another."""
        if not rival.is_satisfied or not self.is_satisfied:
            return np.inf if rival.is_satisfied else 0.0 if self.is_satisfied else np.nan
        if self.steps != rival.steps:
            return np.nan
        return (rival.value - self.value) / max(abs(rival.value), abs(self.value), _ZERO)


def merit(document: Table, **options: Any) -> Merit:
    """For the cost if there is one, and otherwise for the robustness."""
    has_cost = any({"Q", "R_rate", "input_price"} & own.keys() for own in document["subsystem"])
    with warnings.catch_warnings(action="ignore"):
        problem = tubepact.Problem.from_dict(document)
        objective = "cost" if has_cost else "robustness"
        result = tubepact.synthesize(problem, objective=objective, backend="serial", **options)
    if result.status != "satisfied":
        return Merit(False, -np.inf)
    assert tubepact.verify(result).failures == ()
    if not has_cost:
        return Merit(True, result.robustness)
    return Merit(True, -result.cost, result.problem.horizon if document.get("forever") else 0)


def _problem(seed: int) -> Table:
    return plain(problem_and_edit(seed)[0].document)


def _scaled(region: Table, factor: float, shift: Any = 0.0, *, about_center: bool = False) -> Table:
    lower, upper = np.array(region["lower"]), np.array(region["upper"])
    center = (lower + upper) / 2
    return box((upper - lower) / 2 * factor, center * (1 if about_center else factor) + shift)


def with_a_stranger(seed: int, base: Merit) -> float:
    """An uncoupled subsystem changes nothing, for better or for worse."""
    given = _problem(seed)
    n = len(given["defaults"]["states"])
    stranger = {"name": "stranger", "A": -0.5 * np.eye(n), "B": np.eye(n, 1), "x0": np.zeros(n)}
    stranger |= {
        "disturbance_set": box(np.full(n, 0.1)),
        "input_set": box([1.0]),
        "spec": "G abs(x) <= 50",
    }
    kinds = [{"guarded": True}, {"noise_set": box(np.full(n, 0.1))}, {"A_error": 0.01 * np.eye(n)}]
    kinds += [{"law": {"D": np.zeros((1, n))}}, {"input_delay": 1}]
    found = merit(given | {"subsystem": [*given["subsystem"], stranger | kinds[seed % len(kinds)]]})
    return max(found.loses_to(base), base.loses_to(found))


def when_easier(seed: int, base: Merit) -> float:
    """A weaker formula, a wider limit or a smaller disturbance."""
    given = _problem(seed)
    if seed % 3 == 0:
        given["defaults"]["spec"] = re.sub(
            r" and G\[\w+,\w+\] x >= \S+", "", given["defaults"]["spec"]
        )
    elif seed % 3 == 1:
        given["defaults"]["input_set"] = _scaled(given["defaults"]["input_set"], 1.5)
    else:
        own = given["subsystem"][0]
        own["disturbance_set"] = _scaled(own["disturbance_set"], 0.7, about_center=True)
    return merit(given).loses_to(base)


def beside_plain_laws(seed: int, base: Merit) -> float:
    """No feedback under the best plan, and the law that the problem was built round."""

    def no_feedback(group: Any, *_: object) -> Any:
        return laws_of(group, list(map(without_design, group.problems)))

    def no_diagnosis(nearest: Any, _: object) -> Conclusion:
        return Conclusion("unfinished", nearest)

    given = _problem(seed)
    if all("law" in own for own in given["subsystem"]):
        return np.nan  # nothing is designed
    with (
        mock.patch("agents.laws.design.first_laws", no_feedback),
        mock.patch("common.tuning.BETTER_GAINS", 0),
        mock.patch("coordinator.search.stages.give_up", no_diagnosis),
    ):
        rivals = [merit(given, feedback="linear", view=0)]
    if not any("guarded" in own for own in given["subsystem"]):  # a guard gives up some for room
        rivals.append(merit(plain(problem_and_edit(seed, given_laws=True)[0].document)))
    return float(np.fmax.reduce(list(map(base.loses_to, rivals))))


def beside_a_milp(seed: int, _: object = None) -> float:
    """With nothing uncertain. A cost under the MILP's bound would be as wrong as one over."""
    document, cost, bound = devices.problem_and_least_cost(seed)
    found = merit(document)
    return max(found.loses_to(Merit(True, -cost)), Merit(True, -bound).loses_to(found))


def in_other_units(seed: int, base: Merit) -> float:
    """States become `s x + b` and inputs `c u`. A model error or a price pins the origin."""
    given, random = copy.deepcopy(_problem(seed)), np.random.default_rng(seed)
    s, c = 10.0 ** random.integers(-3, 4, 2)
    pins = {"A_error", "state_price"}
    is_pinned = "negligible" in given or any(pins & own.keys() for own in given["subsystem"])
    b = np.full(len(given["defaults"]["states"]), 0.0 if is_pinned else 273.0 * s)
    factors = {"B": s / c, "B_error": s / c, "u0": c, "input_price": 1 / c, "state_price": 1 / s}
    factors |= {"Q": s**-2, "R": c**-2, "R_rate": c**-2}
    for own in given["subsystem"]:
        if own.get("input_price") == ["tariff"]:
            given["series"]["scaled"] = np.divide(given["series"]["tariff"], c)
        own |= {
            key: factor * np.array(own[key])
            for key, factor in factors.items()
            if key in own and own[key] != ["tariff"]
        }
        own |= {"input_price": ["scaled"]} if list(own.get("input_price", ())) == ["tariff"] else {}
        own |= {"x_ref": s * np.array(own["x_ref"]) + b} if "x_ref" in own else {}
        own |= {"E": {"load": s * np.array(own["E"]["load"])}} if "E" in own else {}
        pulled = (
            sum(
                np.array(link["A"])
                for link in [own, *given["coupling"]]
                if link.get("to", own["name"]) == own["name"]
            )
            @ b
        )
        shifts = {
            "initial_set": b,
            "disturbance_set": b * ("discretize" not in given) - pulled,
            "noise_set": 0.0,
        }
        own |= {key: _scaled(own[key], s, shift) for key, shift in shifts.items() if key in own}
        own |= {"rate_set": _scaled(own["rate_set"], c)} if "rate_set" in own else {}
        if law := own.get("law"):
            D = c / s * np.array(law["D"])
            own["law"] = {"D": D, "offset": c * np.array(law["offset"]) - D[:, 0] * b[0]}
    for link in given.get("link", ()):
        link["noise_set"] = _scaled(link["noise_set"], s if link["signals"] == ["x"] else c)
    given["defaults"]["input_set"] = _scaled(given["defaults"]["input_set"], c)
    for holder in (own for own in (given, given["defaults"]) if "spec" in own):
        holder["spec"] = re.sub(r"\bx\b", f"((x - {b[0]:.17g}) / {s:g})", holder["spec"])
        holder["spec"] = re.sub(r"\b(s\d\.)?u\b", rf"(\g<0> / {c:g})", holder["spec"])
    found = merit(given)
    return max(found.loses_to(base), base.loses_to(found))


LAWS: dict[str, Callable[[int, Merit], float]] = {
    "an uncoupled subsystem changes nothing": with_a_stranger,
    "an easier problem gets no worse an answer": when_easier,
    "a designed law is no worse than a plain one": beside_plain_laws,
    "with nothing uncertain, the cost is the MILP's": beside_a_milp,
    "units and origins do not matter": in_other_units,
}


def trial(seed: int) -> list[float]:
    """By what share of the objective each law is missed."""
    base = merit(_problem(seed))
    return [law(seed, base) for law in LAWS.values()]


def measure(count: int) -> str:
    with worker_pool() as pool:
        misses = np.array(list(pool.map(trial, range(count)))).T
    rows = [
        [
            law,
            count,
            int(np.isnan(own).sum()),
            int((own > TOLERANCE).sum()),
            int(np.isinf(own).sum()),
            f"{own[own < np.inf].max(initial=0):.1%}",
        ]
        for law, own in zip(LAWS, misses, strict=True)
    ]
    print("seeds with an exception:", [np.flatnonzero(own > TOLERANCE).tolist() for own in misses])
    counts = "problems", "nothing to compare", "exceptions", "of those, a certificate lost"
    return table(("law", *counts, "the worst of the rest"), rows)
