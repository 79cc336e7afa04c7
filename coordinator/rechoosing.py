"""Other logic, when the present one falls short or could be bettered.

The searches carry the tubes and the negotiated contracts, so they see the widths that step 1 did
not. A search only proposes: a logic is taken when the joint program says that it is better.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

from common.arrays import Array
from common.messages import Candidate, Style
from common.solvers.meter import METER
from common.stl.tree import Logic
from coordinator.context import MARGIN, Run
from coordinator.goals import Outcome
from coordinator.joint_logic import choose_jointly
from coordinator.planning import ROOM, SEARCH_SECONDS
from coordinator.solving import solve

_MOST_BRANCHES, _MOST_ENTRIES = 100, 8000
"""The largest neighbourhood that is searched jointly, in branches and in entries of its tubes."""
_MOST_NEIGHBOURHOODS = 8
_RUNNERS_UP = 3
_GAP = 1e-4
_PATIENCE = 60.0
"""Seconds for one subsystem's own search, when the status depends on it."""
_POLISH_SECONDS = 3.0
"""For all joint searches toward a goal, when they can change a figure but not the status."""


def better_logics(run: Run, outcome: Outcome) -> Iterator[Outcome]:
    """Ever better outcomes for the same goal. The run's logic and parameters follow them."""
    tried, proposer = {tuple(run.state.logic)}, _Proposer(run, outcome.goal.name == "contracts")
    while not run.stats.get("stopped"):
        run.state.parameters = outcome.parameters
        for logic in proposer.proposals(outcome):
            if tuple(logic) in tried:
                continue
            tried.add(tuple(logic))
            run.stats["logics"] = run.stats.get("logics", 1) + 1
            rival = solve(run, outcome.goal, outcome.members, logic)
            if rival.value < outcome.value - 2e-5 * abs(outcome.value) - 1e-8:
                run.state.logic, run.state.parameters, outcome = logic, rival.parameters, rival
                yield outcome
                break
        else:
            return


def best_logic(run: Run, outcome: Outcome) -> Outcome:
    """The last of `better_logics`."""
    return [outcome, *better_logics(run, outcome)][-1]


def _limiting(outcome: Outcome) -> list[int]:
    """The requirements whose logic holds the goal back, worst first."""
    goal, levels = outcome.goal, outcome.levels
    if goal.costs:
        return list(levels)
    if not goal.ceiling:
        return outcome.short()
    ordered = sorted(levels, key=lambda r: (round(levels[r], 7), r))
    return [r for r in ordered if levels[r] < levels[ordered[0]] + 1e-4]


def _tightened(run: Run, outcome: Outcome) -> Array:
    """The outcome's contracts, shrunk onto their tubes.

    An optimum leaves a contract loose wherever the present logic does not care, and that is just
    where another logic may need it tight.
    """
    parameters, style = outcome.parameters.copy(), outcome.goal.style
    for _ in range(2 if style.spread == "all" else 0):
        requests = {
            k: ((Candidate(choice.leaves),), choice.shares, heard, own)
            for k, (choice, own, heard) in run.views(outcome.members, parameters).items()
        }
        for k, offer in run.pool.ask("offer", requests, style, MARGIN, 0.0, False).items():
            parameters[run.ledger.own[k]] = offer.parameters
    return parameters


class _Proposer:
    """Logics to try, the cheapest to find first. `wanting` is when the status depends on them."""

    def __init__(self, run: Run, wanting: bool) -> None:
        self.run, self.wanting, self.contracts = run, wanting, run.state.parameters
        self.seconds = 2 * SEARCH_SECONDS if wanting else _POLISH_SECONDS
        self.patience = SEARCH_SECONDS
        self.strict = any(a.strict for f in set(run.formulas) if f for a in f.atoms)
        if wanting:
            self.patience = _PATIENCE
        if wanting and run.options.time_limit:  # a user who gives a time limit wants it used
            self.seconds = self.patience = run.remaining - run.options.time_limit / 4

    def proposals(self, outcome: Outcome) -> Iterator[list[Logic]]:
        run, limiting = self.run, _limiting(outcome)
        if not limiting or not any(map(run.branches, outcome.levels)):
            return
        run.report("other logic")
        run.activity = "the search for another logic"
        self.contracts = _tightened(run, outcome)
        own = [r for r in limiting if r < run.count and run.branches(r)]
        yield self._each_alone(outcome, own)
        if self.wanting:  # a neighbour with more room to spare can promise more
            near = run.graph.around([k for r in limiting for k in run.graph.owners[r]], 1)
            helpers = set(near).intersection(outcome.accounts) - set(own)
            yield self._each_alone(outcome, sorted(filter(run.branches, helpers)))
        if own and (self.wanting or outcome.goal.tied):
            yield from self._in_step(outcome, own[0])
        goal = outcome.goal
        floor = min((outcome.levels[r] for r in goal.tied if r in outcome.levels), default=0)
        for members, carries_tubes in _neighbourhoods(run, outcome, limiting):
            if self.seconds <= 0:
                METER.cut_short += 1
                return
            searched = goal if carries_tubes else goal.but(style=Style(spread="none"))
            if not self.strict:  # a logic with no room at all may be the best
                searched = searched.but(margin=0.0)
            start = time.monotonic()
            with run.timing("logic"):
                found = choose_jointly(run, searched, members, self.seconds, _GAP, floor)
            self.seconds -= time.monotonic() - start
            if found:
                yield found[0]

    def _search(
        self, outcome: Outcome, subsystems: list[int], barred: tuple[Logic, ...] = ()
    ) -> dict[int, Logic]:
        run, goal, requests = self.run, outcome.goal, {}
        for k, (choice, _, heard) in run.views(subsystems, self.contracts).items():
            aim = goal.aim(k)  # alone, no other reward lifts its level
            aim = replace(
                aim,
                margin=aim.margin * self.strict,
                reward=max(aim.reward, 1),
                ceiling=ROOM if self.wanting else aim.ceiling,
            )
            requests[k] = choice, heard, aim, barred
        seconds = min(max(self.patience, 1.0), run.remaining)
        with run.timing("logic"):
            return run.pool.ask("choose", requests, goal.style, seconds, _GAP, allowance=seconds)

    def _each_alone(self, outcome: Outcome, subsystems: list[int]) -> list[Logic]:
        """Each searches by itself; if they are many, in growing waves while that finds anything."""
        present, start = self.run.state.logic, 0
        logic = list(present)
        while start < len(subsystems):
            found = self._search(outcome, subsystems[start : 2 * start + 8])
            for k, leaves in found.items():
                logic[k] = leaves
            start += len(found)
            if len(subsystems) > 16 and all(present[k] == logic[k] for k in found):
                break
        return logic

    def _in_step(self, outcome: Outcome, leader: int) -> Iterator[list[Logic]]:
        """All with the leader's kind of formula take its logic, and then each of its next best.

        Neighbours that move together disturb each other least, so a logic can be better for all of
        them at once although it is worse for any one that takes it alone.
        """
        run = self.run
        alike = {k for k in outcome.members if run.shape(k) == run.shape(leader)}
        leaves, barred = run.state.logic[leader], tuple[Logic, ...]()
        while len(alike) > 1 and leaves not in barred:
            yield [leaves if r in alike else own for r, own in enumerate(run.state.logic)]
            barred += (leaves,)
            if len(barred) <= (_RUNNERS_UP if self.wanting else 1):
                leaves = self._search(outcome, [leader], barred)[leader]


def _neighbourhoods(
    run: Run, outcome: Outcome, limiting: list[int]
) -> Iterator[tuple[list[int], bool]]:
    """Small sets around the limiting requirements, and whether tubes fit in their search."""
    graph, covered, count = run.graph, set[int](), 0
    limited = {k for r in limiting for k in graph.owners[r]}
    for requirement in limiting:
        seeds = graph.owners[requirement]
        if covered.issuperset(seeds) or count == _MOST_NEIGHBOURHOODS:
            continue
        members: list[int] = []
        beyond: list[int] = []
        for ring in graph.rings(seeds):
            beyond = [k for k in ring if k in outcome.accounts]
            if not _fits(run, members + beyond):
                break
            members, beyond = members + beyond, []
        covered.update(members, seeds)
        if not members and requirement >= run.count and run.branches(requirement):
            count += 1
            yield [k for k in seeds if k in outcome.accounts], False
        elif len(members) > 1 and (not beyond or not limited.issuperset(beyond)):
            count += 1
            yield sorted(members), True


def _fits(run: Run, members: list[int]) -> bool:
    models = [run.network.models[k] for k in members]
    requirements = {*members, *(span for k in members for span in run.graph.spans[k])}
    entries = sum(model.tube_entries for model in models)
    return entries <= _MOST_ENTRIES and sum(map(run.branches, requirements)) <= _MOST_BRANCHES
