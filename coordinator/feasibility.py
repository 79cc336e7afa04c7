"""The search for contracts under which every formula and every hard limit holds."""

from coordinator import styles
from coordinator.context import MARGIN, Run
from coordinator.goals import Goal, Outcome
from coordinator.rechoosing import better_logics
from coordinator.solving import NEAR, enforce, fine_margin, secure, solve

_SMALL = 50
"""Up to this many subsystems, a stalled descent goes straight to the whole network."""


class InfeasibleError(Exception):
    """No tubes keep the hard limits. The outcome, of the limits alone, proves it."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


def satisfy(run: Run) -> Outcome | None:
    """Find a satisfying certificate and keep it; or else return the least shortfall found."""
    while True:
        try:
            outcome = _least_shortfall(run)
        except InfeasibleError as proof:
            if not _enrich(run):
                _record_proof(run, proof.outcome)
                raise
            continue
        if _certified(run, outcome):
            return None
        for outcome in better_logics(run, outcome):  # noqa: B020 - the last one is wanted
            if _certified(run, outcome):
                return None
        if not _enrich(run):
            if run.graph.is_closed(outcome.members):
                _record_proof(run, outcome)
            return outcome


def _record_proof(run: Run, outcome: Outcome) -> None:
    """The dual bound on the least shortfall. Above zero, it proves that no contracts exist."""
    if outcome.bound > outcome.tolerance:
        run.stats["shortfall_bound"] = outcome.bound
        run.stats["scope"] = styles.describe(outcome.goal.style, run.ledger.briefs)


def _enrich(run: Run) -> bool:
    style = styles.richer(run.state.style, run.ledger.briefs, run.options)
    if style is not None:
        run.state.style, run.slopes = style, {}
    return style is not None


def _certified(run: Run, outcome: Outcome) -> bool:
    if max(outcome.breach, -min(outcome.levels.values(), default=0)) > NEAR:
        return False
    certificate = secure(run, outcome, lambda found: found.guarantee.satisfied)
    if certificate is not None:
        run.keep(certificate)
    return certificate is not None


def _least_shortfall(run: Run) -> Outcome:
    """Solve around the subsystems that stalled, and wider around those that this could help."""
    goal = Goal("contracts", run.state.style, MARGIN, dict.fromkeys(range(len(run.formulas)), 1.0))
    everyone, steps = list(range(run.count)), 1
    members = run.graph.around(run.slopes, steps) if run.slopes and run.count > _SMALL else everyone
    while True:
        members = everyone if 2 * len(members) > run.count else members
        outcome = solve(run, goal, members)
        cramped = [
            k for k, account in outcome.accounts.items() if account.breach > outcome.tolerance
        ]
        if cramped:
            _check_limits(run, members)
        if run.graph.is_closed(members):
            return enforce(run, outcome)
        if short := set(outcome.short()):  # some fall short whatever the outside might do for them
            short -= set(solve(run, goal, members, border="open").short())
        cramped += [k for r in sorted(short) for k in run.graph.owners[r]]
        if not cramped:
            return outcome
        before = len(members)
        while len(members) == before and steps < 2 * run.count:
            steps *= 2
            members = sorted({*members, *run.graph.around(cramped, steps)})
        if len(members) == before:  # their whole part of the network is in it already
            return enforce(run, outcome)


def limits_goal(run: Run) -> Goal:
    """The least breach of the hard limits, for use with no logic."""
    return Goal("hard limits", run.state.style, fine_margin(run), penalty=1.0)


def _check_limits(run: Run, members: list[int]) -> None:
    """Raise if the members cannot keep their limits, with no formula and any help from outside."""
    outcome = solve(run, limits_goal(run), members, [()] * len(run.formulas), border="open")
    if outcome.tolerance < outcome.breach <= NEAR:
        outcome = solve(
            run, outcome.goal.but(margin=0.0), members, [()] * len(run.formulas), "open"
        )
    if outcome.breach > outcome.tolerance:
        raise InfeasibleError(outcome)
