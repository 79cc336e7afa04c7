"""Step 1: which predicates hold at which steps, and the contracts to start from."""

import math
from dataclasses import replace

from common import tuning
from common.stl.tree import Logic
from common.tubes.local import WHOLE_VIEW, TubeApproximation
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.objectives import JointObjective
from coordinator.contracts.solving import solve, true_run
from coordinator.logic.offers import first_logic, first_offers, offers_around
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region

UNDISTURBED = TubeApproximation(spread="none")


def choose_logic(context: Context, blank: Iterate) -> Iterate:
    """Each subsystem alone, then each group that a formula with choices ties together."""
    instance, graph = context.instance, context.instance.graph
    if instance.network.is_determined and blank.approximation.view == WHOLE_VIEW:  # the run decides
        return _any_logic(instance, blank, instance.requirements)
    if instance.network.timeline.is_endless and (laws := blank.laws) and laws.general:
        # A general tube closes only under contracts that close too, which offers need not.
        linear = choose_logic(context, replace(blank, laws=replace(laws, general={})))
        return replace(linear, laws=laws)
    if context.options.logic == "network":
        context.journal.begin("network logic")
        iterate = _any_logic(instance, blank, instance.requirements)
        return _by_groups(context, iterate, [list(range(instance.count))], math.inf)
    context.journal.begin("local logic")
    spans = instance.requirements[instance.count :]
    rounds = effort.subgradient_rounds(context, blank)
    if not rounds and not any(map(instance.branches, instance.requirements)):
        return _any_logic(instance, blank, instance.requirements)  # nothing needs offers
    if not rounds and blank.laws and not any(map(instance.branches, spans)):
        chosen = first_logic(context, _any_logic(instance, blank, spans))[0]
        return replace(blank, logic=chosen.logic)  # the plan's solver needs no offers
    if blank.approximation.view and not any(map(instance.branches, instance.requirements)):
        return _toward_rest(context, _any_logic(instance, blank, instance.requirements))
    iterate, short = first_offers(context, _any_logic(instance, blank, spans))
    seeds = (graph.owners[r][0] for r in spans if instance.branches(r))
    if groups := graph.groups(seeds, coupled=False):
        context.journal.begin("group logic")
        iterate = _by_groups(context, iterate, groups, tuning.SEARCH_WORK)
    many = short > max(tuning.FEW_SHORT, tuning.FEW_SHORT_SHARE * instance.count)
    if many and not iterate.laws and rounds and context.options.has_joint_programs:
        return _joint_plan(context, iterate)
    return iterate


def _toward_rest(context: Context, iterate: Iterate) -> Iterate:
    """In a view the plans must agree exactly, so the first centres are those of a true run."""
    instance, run = context.instance, true_run(context, iterate, {})
    centers = [
        (instance.layout.centers[k], own[:-1, instance.problems[k].model.seen])
        for k, own in run.items()
    ]
    return iterate.updated({}, centers)


def _any_logic(instance: Instance, iterate: Iterate, requirements: range) -> Iterate:
    trees = {r: tree for r in requirements if (tree := instance.tree(r))}
    return iterate.updated({r: tree.select(range(tree.vertices)) for r, tree in trees.items()})


def _by_groups(context: Context, start: Iterate, groups: list[list[int]], work: float) -> Iterate:
    """Plan each group: with the tubes of linear laws, or else with no disturbance."""
    from coordinator.logic.groups import plan_group

    objective, logic, plans = _plan_objective(context.instance), dict[int, Logic](), []
    if start.laws:
        objective = replace(objective, approximation=start.approximation)
    for members in groups:
        context.journal.report("logic")
        context.budget.check()
        region = Region(context.instance, members, "free")
        if found := plan_group(context, region, start, objective, work):
            logic |= found[0]
            plans.append(found[1])
    return start.updated(logic, plans)


def _plan_objective(instance: Instance) -> JointObjective:
    """The least cost among plans that satisfy, or else the most room for the tightest formula."""
    network, given = instance.network, ("logic", UNDISTURBED, tuning.MARGIN)
    costs = {k: model.cost for k, model in enumerate(network.models) if model.cost}
    if costs and network.objective in ("cost", "nominal"):
        weight = len(costs) / (instance.typical_cost or 1)
        return JointObjective("cost", *given, costs=costs, weight=weight)
    return JointObjective("least level", *given, tied=frozenset(instance.requirements), ceiling=1.0)


def _joint_plan(context: Context, start: Iterate) -> Iterate:
    """Agree on an undisturbed plan together, and offer tubes around that.

    Under strong coupling no subsystem can move unless its neighbours do, and offers made one at a
    time go in circles. The undisturbed program is small, and Newton rounds end in the middle of its
    solutions, which leaves room for feedback.
    """
    context.journal.begin("joint plan")
    rewards = dict.fromkeys(context.instance.requirements, 1.0)
    objective = JointObjective(
        "shortfall", "plan", UNDISTURBED, tuning.MARGIN, rewards, interior=True
    )
    plan = solve(context, Region.whole(context.instance), start, objective)
    if plan.short() or plan.breaching():
        return start
    return offers_around(context, replace(start, parameters=plan.parameters))
