"""When no tube closes, and when the plan needs longer to reach its loop."""

from dataclasses import replace

import numpy as np

from common.arrays import Table, apply
from common.errors import SolverError
from common.tubes.linear import LinearAssumption
from common.tubes.local import WHOLE_VIEW
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.objectives import JointObjective
from coordinator.contracts.solving import solve, solve_again
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.strategy import approximations, modes
from coordinator.strategy.attempt import Attempt, Conclusion
from coordinator.strategy.checking import is_exact
from coordinator.strategy.optimizing import robustness_objective

_NAMED = 6
_WORTH_LONGER = 0.03
"""The share of the objective that closing the loop must cost, to try a longer transient."""


def _shares(instance: Instance, iterate: Iterate, k: int) -> dict[int, float]:
    """For each source, how much of a subsystem's contract is its doing."""
    laws, model = iterate.laws, instance.network.models[k]
    assert laws is not None
    part = LinearAssumption(instance.problems[k], iterate.approximation, [laws.gains[k]])
    shares = {}
    for source in model.sources if len(model.seen) else ():
        sizes = np.hstack([laws.sizes[j] * (j == source) for j in model.sources])
        radii = apply(part.radius_gain, sizes)
        shares[source] = float(
            (part.response.widths(radii)[-2, model.seen] / laws.sizes[k][-1]).max()
        )
    return shares


def _not_dying_out(instance: Instance, iterate: Iterate, what: str) -> list[Table]:
    """Laws that are slow to be followed, or merely not found, show no mode that is not stable."""
    assert iterate.laws is not None
    unbounded, network = sorted(iterate.laws.unbounded), instance.network
    if growth := modes.of_given_laws(instance):
        detail, cause = growth, "unstable"
    elif found := modes.of_the_plant(instance, unbounded):
        return found
    else:
        laws = "the given laws" if network.is_determined else "any law that was found"
        detail, cause = f"{what} does not die out soon enough under {laws}", "unknown"
        if any(model.inflow_error is not None for model in network.models):
            detail, cause = f"{detail}, if the model errors are taken as disturbances", "law"
    return _not_closing([network.models[k].name for k in unbounded], detail, cause)


def _not_closing(names: list[str], detail: str, cause: str) -> list[Table]:
    entry = modes.entry(names[0], "forever", f"no tube closes: {detail}", cause)
    return [entry | {"subsystems": names}]


def _amplifying(instance: Instance, iterate: Iterate) -> list[Table]:
    """The couplings that carry the growth round a cycle, or else the laws that are not stable."""
    from scipy import sparse

    laws, models = iterate.laws, instance.network.models
    assert laws is not None
    if iterate.approximation.view == WHOLE_VIEW:
        return _not_dying_out(instance, iterate, "a deviation of the whole network")
    if laws.is_viewed:
        names = [models[k].name for k in sorted(laws.unbounded)]
        detail = "the contracts on the views' borders grow without end"
        return _not_closing(names, detail, "contracts")
    edges = {
        (k, j): share
        for k in range(instance.count)
        for j, share in _shares(instance, iterate, k).items()
        if share > 0.1
    }
    places = tuple(np.array(list(edges), int).reshape(-1, 2).T)
    graph = sparse.coo_array((np.ones(len(edges)), places), (instance.count,) * 2)
    cycle = sparse.csgraph.connected_components(graph, connection="strong")[1]
    growth = [
        (s / (w[:-1, m.seen] + 1e-6)).max(initial=0)
        for s, w, m in zip(laws.sizes, laws.own_widths, models, strict=True)
    ]
    cyclic = sorted(
        (e for e in edges if cycle[e[0]] == cycle[e[1]]), key=lambda e: -edges[e] * growth[e[0]]
    )
    if not cyclic:
        return _not_dying_out(instance, iterate, "a deviation")
    named = [
        f"the model error of '{models[k].name}'"
        if k == j
        else f"the coupling to '{models[k].name}' from '{models[j].name}'"
        for k, j in cyclic[:_NAMED]
    ]
    detail = f"deviations are amplified without end through {', '.join(named)}"
    names = [models[k].name for k in dict.fromkeys(k for k, _ in cyclic[:_NAMED])]
    couplings = [{"to": models[k].name, "from": models[j].name} for k, j in cyclic[:_NAMED]]
    (entry,) = _not_closing(names, detail + ", and more" * (len(cyclic) > _NAMED), "contracts")
    return [entry | {"couplings": couplings}]


def is_open(_: Context, attempt: Attempt) -> bool:
    return bool(attempt.iterate.laws and attempt.iterate.laws.unbounded)


def by_closing(context: Context, attempt: Attempt) -> Attempt | Conclusion:
    """The linear laws do not close. Go on with general tubes if those do, or else say why not."""
    iterate, instance = attempt.iterate, context.instance
    assert iterate.laws is not None
    start = (
        approximations.without_laws(context, iterate, approximations.patience(context)) or iterate
    )
    if start.laws and len(start.laws.general) == instance.count:
        goal = JointObjective("shortfall", "closure", start.approximation, tuning.MARGIN)
        try:
            solve(
                context,
                Region.whole(instance),
                start,
                goal,
                dict.fromkeys(instance.requirements, ()),
            )
            return replace(
                attempt, iterate=start, spent=attempt.spent | {"subgradient rounds", "richer tubes"}
            )
        except SolverError:
            pass
    if attempt.viewed:
        return attempt.viewed
    return Conclusion("infeasible", iterate, None, tuple(_amplifying(instance, iterate)))


def may_need_longer(context: Context, attempt: Attempt) -> bool:
    loop = context.instance.network.timeline
    allowed = loop.is_endless and tuning.LONGER * loop.start <= tuning.LONGEST_TRANSIENT
    if not allowed or attempt.shortfall is None or not context.may_lengthen:
        return False
    chooses = any(map(context.instance.branches, attempt.shortfall.short()))
    return not chooses or "other logic" in attempt.spent  # a longer transient is harder to search


def by_longer_transient(context: Context, attempt: Attempt) -> Attempt | Conclusion:
    """Give this transient up at once, if most of what falls short comes of closing the loop."""
    known = attempt.shortfall
    assert known is not None
    free = solve_again(context, known, replace(known.objective, closes=False, purpose="loop"))
    if free.value > known.value / 10:
        return attempt
    return Conclusion("unfinished", attempt.iterate)


def needs_longer(context: Context, conclusion: Conclusion) -> bool:
    """Whether the answer is held back by how soon its plan must return to the start of its loop."""
    iterate, whole = conclusion.iterate, Region.whole(context.instance)
    if (
        not context.instance.network.timeline.is_endless
        or not iterate.laws
        or iterate.laws.unbounded
    ):
        return False
    if conclusion.status == "unfinished":
        return True
    if is_exact(context, iterate):  # its run has been given time to settle
        return False
    if conclusion.status == "satisfied" and context.instance.network.objective != "robustness":
        return False
    if min(effort.seconds(whole, iterate.approximation)) > tuning.AFFORDABLE_SECONDS:
        return conclusion.status != "satisfied"
    goal = robustness_objective(context, iterate)
    goal = goal or JointObjective("shortfall", "", iterate.approximation, tuning.MARGIN)
    goal, start = (
        replace(goal, purpose="loop"),
        replace(iterate, laws=replace(iterate.laws, general={})),
    )
    closed, free = (
        solve(context, whole, start, replace(goal, closes=c)).value for c in (True, False)
    )
    return closed - free > _WORTH_LONGER * abs(free) + tuning.NEAR
