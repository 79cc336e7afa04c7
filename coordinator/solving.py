"""Solving a goal by the run's method, and turning the outcome into a certificate."""

from collections.abc import Callable

from common import solvers
from common.stl.tree import Logic
from coordinator import newton
from coordinator.context import MARGIN, Run
from coordinator.goals import Goal, Outcome
from coordinator.joint import Joint, Whole
from coordinator.state import Certificate

NEAR = 1e-4
"""A shortfall under this may be the margins' doing."""
_HEAVIEST = 1e7


def fine_margin(run: Run) -> float:
    """The margin for an optimum, to which every bit is a loss: what the method's errors need."""
    return 1e-7 if run.options.method == "distributed" else 1e-8


def solve(
    run: Run, goal: Goal, members: list[int], logic: list[Logic] | None = None, border: str = "kept"
) -> Outcome:
    """The goal's optimum over the members, under the present logic unless another is given."""
    distributed = run.options.method == "distributed"
    run.activity = f"{'Newton rounds' if distributed else 'the joint program'} for the {goal.name}"
    joint = Joint(run, goal, members, logic or run.state.logic, border)
    if distributed:
        if goal.margin and (outcome := newton.negotiate(joint)):
            return outcome
        # Only a vertex is exact enough for tubes with no room at all.
        run.stats["centralized_solves"] = run.stats.get("centralized_solves", 0) + 1
    run.report(goal.name)
    whole = Whole(joint)
    solver = run.options.solver if goal.margin else "highs"
    solution = run.patiently(lambda: solvers.solve(whole.program, solver, seconds=run.remaining))
    if not goal.margin and goal.costs:
        solution = run.patiently(lambda: solvers.at_vertex(whole.program, solution, run.remaining))
    return whole.outcome(solution.x, solution.row_duals)


def enforce(run: Run, outcome: Outcome) -> Outcome:
    """Raise the penalty until what must hold does. For use when that is known to be possible."""
    while outcome.unpaid() > 10 * outcome.tolerance and outcome.goal.penalty < _HEAVIEST:
        if run.stats.get("stopped"):
            break
        outcome = solve(run, outcome.goal.but(penalty=100 * outcome.goal.penalty), outcome.members)
    return outcome


def secure(run: Run, outcome: Outcome, good: Callable[[Certificate], bool]) -> Certificate | None:
    """A good certificate from an outcome, solving again with other margins if its own fails.

    A finer margin serves a problem with little room, a coarser one a solver that erred, and none
    a problem whose tubes must touch their bounds exactly.
    """
    goal = outcome.goal
    for margin in dict.fromkeys([goal.margin, fine_margin(run), MARGIN, 0.0, 100 * MARGIN]):
        if margin != goal.margin:
            if run.stats.get("stopped"):
                break
            outcome = solve(run, goal.but(margin=margin), outcome.members)
        points = {k: account.x for k, account in outcome.accounts.items()}
        certificate = run.certify(outcome.parameters, points)
        if certificate is not None and good(certificate):
            run.state.parameters = outcome.parameters
            return certificate
    return None
