"""From a first certificate to the best one: greatest robustness, least cost, or least violation."""

import itertools
import math
from dataclasses import replace

import numpy as np

from common.errors import SolverError
from common.messages import Style
from common.problem.model import Cost
from common.tubes.branching import FARTHEST
from common.tubes.local import predicate_scales
from coordinator import styles
from coordinator.context import Run
from coordinator.goals import Goal, Outcome
from coordinator.rechoosing import best_logic, better_logics
from coordinator.solving import enforce, fine_margin, secure, solve
from coordinator.spans import shared_rows
from coordinator.state import Certificate

_SPARED = 1e-3
"""The reward left to a requirement that is given up, against 1 for the others."""
_FEW = 4


def optimize(run: Run) -> None:
    """Improve on the run's satisfying certificate, by the problem's objective."""
    run.state.style = styles.for_optimizing(run.state.style, run.network.horizon, run.options)
    objective, everyone = run.network.objective, list(range(run.count))
    goal = _robustness_goal(run) if objective == "robustness" else _cost_goal(run)
    if objective == "nominal":
        _follow_plan(run, goal or _robustness_goal(run))
    elif goal is not None:
        first = enforce(run, solve(run, goal, everyone))
        if goal.costs and 0 < first.value < 1e-3 * len(goal.costs):  # the weight was far off
            weight = goal.weight * min(len(goal.costs) / first.value, 1e6)
            _keep_if_better(run, first)
            first = enforce(run, solve(run, goal.but(weight=weight), everyone))
        for outcome in itertools.chain([first], better_logics(run, first)):
            _keep_if_better(run, outcome)


def _keep_if_better(run: Run, outcome: Outcome) -> None:
    found = secure(run, outcome, lambda certificate: certificate.guarantee.satisfied)
    goal, best = outcome.goal, run.state.best
    assert best is not None
    if goal.costs:
        bound = max(outcome.bound, 0) / goal.weight
        better = found is not None and (found.guarantee.cost or 0) < (best.guarantee.cost or 0)
    else:
        level = -outcome.bound / (goal.tie_weight + sum(goal.aim(r).reward for r in goal.tied))
        bound = run.network.min_robustness + (goal.unit or 1) * level
        better = found is not None and found.guarantee.robustness > best.guarantee.robustness
        if level > 0.99 * goal.ceiling and math.isfinite(level):
            run.watcher.note("nothing bounds the robustness; give the inputs limits")
            bound = math.inf
    run.stats["bound"] = bound if math.isfinite(bound + outcome.gap) else None
    run.stats["scope"] = styles.describe(goal.style, run.ledger.briefs)
    if found is not None and better:
        run.keep(found)


def _leaf_scales(run: Run, requirement: int) -> tuple[np.ndarray, np.ndarray]:
    """The scale of each predicate that a requirement's logic needs, and its value at zero."""
    tree, formula, leaves = (
        run.tree(requirement),
        run.formulas[requirement],
        run.state.logic[requirement],
    )
    assert tree is not None and formula is not None
    atoms = tree.atom[list(leaves)]
    if requirement < run.count:
        scales = predicate_scales(run.ledger.briefs[requirement])[atoms]
    else:
        rows = shared_rows(run, run.network.spans[requirement - run.count], leaves)
        scales = np.array([row.scale for row in rows])
    return scales, formula.constant[atoms] - run.network.min_robustness


def _robustness_goal(run: Run) -> Goal | None:
    tied = frozenset(r for r, leaves in enumerate(run.state.logic) if leaves)
    if not tied:
        return None
    unit = min(float(np.maximum(*_leaf_scales(run, r)).min()) for r in tied)
    return Goal(
        "robustness", run.state.style, fine_margin(run), tied=tied, unit=unit, ceiling=FARTHEST
    )


def _cost_goal(run: Run) -> Goal | None:
    assert run.state.best is not None
    costs = {k: model.cost for k, model in enumerate(run.network.models) if model.cost}
    present = run.state.best.guarantee.cost
    if not present:
        return None
    style = replace(run.state.style, concentric=True)
    return Goal("cost", style, fine_margin(run), costs=costs, weight=len(costs) / present)


def _follow_plan(run: Run, planning: Goal | None) -> None:
    """The paper's objective: keep the tubes' centres near the best undisturbed plan."""
    if planning is None:
        return
    everyone, state = list(range(run.count)), run.state
    robust = list(state.logic)
    plan = best_logic(
        run, enforce(run, solve(run, planning.but(style=Style(spread="none")), everyone))
    )
    costs = {}
    for k, account in plan.accounts.items():
        steps, width = account.centers.shape
        costs[k] = Cost(np.tile(np.eye(width), (steps, 1, 1)), account.centers)
    weight = run.count / sum(float(scale @ scale) for scale in run.scales)
    goal = Goal(
        "nominal",
        replace(state.style, concentric=True),
        fine_margin(run),
        costs=costs,
        weight=weight,
    )
    for logic in dict.fromkeys(
        [tuple(state.logic), tuple(robust)]
    ):  # the plan's own may not be robust
        state.logic = list(logic)
        outcome = enforce(run, solve(run, goal, everyone))
        if found := secure(run, outcome, lambda certificate: certificate.guarantee.satisfied):
            run.stats["plan_distance"] = sum(
                costs[k].of(a.centers) for k, a in outcome.accounts.items()
            )
            run.keep(found)
            return


def least_violation(run: Run, outcome: Outcome) -> Outcome:
    """Give up as few requirements as need be, and then make the worst of them least bad."""
    outcome, given_up = _give_up(run, outcome)
    kept = [r for r in outcome.levels if r not in given_up]

    def spares_the_rest(found: Certificate) -> bool:
        return all(found.guarantee.scores[r].satisfied for r in kept)

    first = secure(run, outcome, spares_the_rest) or secure(run, outcome, lambda _: True)
    if first is None:
        raise SolverError(
            "the tubes that the solver found do not pass the check; try another --solver"
        )
    run.keep(first)
    if not given_up:
        return outcome
    scores, level = first.guarantee.scores, run.network.min_robustness
    worst = min(given_up, key=lambda r: scores[r].robustness)
    scales = _leaf_scales(run, worst)[0]
    seen = (level - scores[worst].robustness) / max(-outcome.levels[worst], fine_margin(run))
    unit = float(np.clip(seen, scales.min(), scales.max()))
    goal = Goal(
        "least violation", run.state.style, fine_margin(run), tied=frozenset(given_up), unit=unit
    )
    start = enforce(run, solve(run, goal, outcome.members))
    for better in itertools.chain([start], better_logics(run, start)):
        found, best = secure(run, better, spares_the_rest), run.state.best
        if found and best and found.guarantee.robustness >= best.guarantee.robustness - 1e-6 * unit:
            run.keep(found)
            outcome = better
    return outcome


def _give_up(run: Run, outcome: Outcome) -> tuple[Outcome, set[int]]:
    """Take the reward from hopeless requirements, until no other is sacrificed for them."""
    goal, members, given_up = outcome.goal, outcome.members, set[int]()

    def rewarding(spared: set[int]) -> Outcome:
        rewards = goal.rewards | dict.fromkeys(spared, _SPARED)
        return enforce(run, solve(run, goal.but(rewards=rewards), members))

    while short := [r for r in outcome.short() if r not in given_up]:
        hopeless = [r for r in short if outcome.levels[r] < outcome.levels[short[0]] / 2]
        if 1 < len(short) <= _FEW:  # which fall short even with every other giving way?
            hopeless = [
                r for r in short if r in rewarding(set(outcome.levels) - {r}).short()
            ] or hopeless
        given_up.update(hopeless)
        if len(hopeless) < len(short):
            outcome = rewarding(given_up)
    return outcome, given_up
