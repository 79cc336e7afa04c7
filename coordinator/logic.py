"""Step 1: which predicates hold at which steps, and the contracts to start from."""

import math

from common.messages import Style
from coordinator.context import MARGIN, Run
from coordinator.goals import Goal
from coordinator.planning import SEARCH_SECONDS, Planner


def choose_logic(run: Run) -> None:
    """Each subsystem alone, then each group that a formula with choices ties together."""
    state, graph = run.state, run.graph
    run.activity = "choosing the logic"
    planner = Planner(run)
    spans = range(run.count, len(run.formulas))
    for r in range(len(run.formulas)):
        if (r >= run.count or run.options.logic == "network") and (tree := run.tree(r)):
            state.logic[r] = tree.select(range(len(tree.atom) + len(tree.gates)))
    if run.options.logic == "network":
        groups, seconds = [list(range(run.count))], math.inf
    else:
        planner.plan()
        seeds = (graph.owners[r][0] for r in spans if run.branches(r))
        groups, seconds = graph.groups(seeds, coupled=False), SEARCH_SECONDS
    if groups:
        from coordinator.joint_logic import choose_jointly

        goal = _undisturbed_goal(run)
        for members in groups:
            run.report("logic")
            if found := choose_jointly(run, goal, sorted(members), seconds, 0.05):
                state.logic, state.parameters = found
    if run.options.method == "distributed":
        planner.replan()


def _undisturbed_goal(run: Run) -> Goal:
    """The least cost among plans that satisfy, or else the most room for the tightest formula."""
    style, requirements = Style(spread="none"), frozenset(range(len(run.formulas)))
    costs = {k: model.cost for k, model in enumerate(run.network.models) if model.cost}
    if costs and run.network.objective in ("cost", "nominal"):
        typical = sum(cost.of(cost.reference + run.scales[k]) for k, cost in costs.items())
        return Goal("logic", style, MARGIN, costs=costs, weight=len(costs) / (typical or 1))
    return Goal("logic", style, MARGIN, tied=requirements, ceiling=1.0)
