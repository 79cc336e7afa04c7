"""Other logic, when the present one falls short or could be bettered.

The searches carry the tubes and the negotiated contracts, so they see the widths that step 1 did
not. A search only proposes: a logic is taken when the joint program says that it is better.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from agents.requests import ChooseLogic, ExchangeBranches
from common import tuning
from common.optimization.program import Allowance
from common.stl.tree import Logic
from common.tubes.local import TubeApproximation
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.objectives import JointSolution
from coordinator.contracts.solving import solve
from coordinator.logic.offers import tighten
from coordinator.network.region import Region

_Proposal = dict[int, Logic]
"""A new logic for some requirements."""


def best_logic(context: Context, solution: JointSolution) -> JointSolution:
    """The best that is proposed for a program whose solution is never certified."""
    tried, proposer = {tuple(solution.logic.values())}, Proposer(context, decisive=False)
    while not solution.early:
        for proposal in proposer.proposals(solution):
            logic = {r: proposal.get(r, leaves) for r, leaves in solution.logic.items()}
            if tuple(logic.values()) not in tried:
                tried.add(tuple(logic.values()))
                rival = solve(context, solution.region, solution.iterate, solution.objective, logic)
                if rival.value < solution.value - tuning.TIE * abs(solution.value) - 1e-8:
                    solution = rival
                    break
        else:
            break
    return solution


def _limiting(solution: JointSolution) -> list[int]:
    """The requirements whose logic holds the objective back, worst first."""
    objective, levels = solution.objective, solution.levels
    if objective.kind == "cost":
        return list(levels)
    if not objective.ceiling:
        return solution.short()
    ordered = sorted(levels, key=lambda r: (round(levels[r], 7), r))
    return [r for r in ordered if levels[r] < levels[ordered[0]] + tuning.NEAR]


class Proposer:
    """Logics to try, the cheapest to find first."""

    def __init__(self, context: Context, *, decisive: bool) -> None:
        """It is `decisive` when the status depends on it."""
        self.context, self.instance, self.decisive = context, context.instance, decisive
        self.found: dict[object, Logic] = {}
        """A subsystem that is told the same again would find the same."""
        self.bound = -math.inf
        """On the value under any logic, once one search has covered the whole network."""
        self._is_exhausted = self._has_searched_all = False
        self.joint_work = tuning.DECISIVE_WORK if decisive else tuning.POLISH_WORK
        self.own_work = tuning.DECISIVE_WORK if decisive else tuning.SEARCH_WORK

    def _allowance(self, work: float) -> Allowance:
        """A user who gives a time limit wants it used, where the status is at stake."""
        if not self.decisive:
            return self.context.allowance(work)._replace(nonzeros=tuning.POLISH_NONZEROS)
        if limit := self.context.options.time_limit:
            seconds = self.context.budget.remaining - tuning.KEPT_TIME * limit
            return Allowance(math.inf, max(seconds, 0.1))
        return self.context.allowance(work)

    def proposals(self, solution: JointSolution) -> Iterator[_Proposal]:
        instance, limiting = self.instance, _limiting(solution)
        if self._is_exhausted or not limiting or not any(map(instance.branches, solution.levels)):
            return
        self.context.journal.report("other logic")
        self.solution, objective = solution, solution.objective
        # An optimum leaves a contract loose wherever the present logic does not care, and that is
        # just where another logic may need it tight. Linear laws' are the least already.
        loose = objective.approximation.spread == "all" and not objective.approximation.linear
        sweeps = tuning.TIGHTENING_SWEEPS * loose
        self.present = tighten(self.context, solution.region, solution.iterate, sweeps)
        own = [r for r in limiting if r in solution.region and instance.branches(r)]
        if objective.kind == "cost" and (large := [k for k in own if self._is_large(k)]):
            yield self._search(large, exchanging=True)
        if not self._has_searched_all and (batches := self._batches()):
            yield from self._whole(batches)
            if self._is_exhausted:
                return
        if self.instance.count > 1 or self.bound == -math.inf:
            yield self._each_alone(own)
        if own and tuning.IN_STEP and (self.decisive or objective.kind == "least level"):
            yield from self._in_step(own[0])
        if self.context.options.has_joint_programs and not self._has_searched_all:
            yield from self._jointly(limiting)

    def _batches(self) -> list[set[int]]:
        """The requirements that choose together in a search over the whole network, if one fits.

        Under linear laws, logic and plan together are a plain MILP in the centres. A cost ties all
        choices together, so where they are too many for one search, they take turns in it.
        """
        region, goal, laws = self.solution.region, self.solution.objective, self.solution.start.laws
        if not (region.is_whole and self.context.options.has_joint_programs):
            return []
        is_linear = goal.approximation.linear and not (laws and laws.general)
        entering = (effort.fresh_generators(own, True) for own in self.instance.problems)
        is_linear = is_linear or not any(entering)
        if len(region) == 1 or not is_linear:
            fits = len(region) == 1 or _fits(region, linear=False)
            return [set(region.requirements)] if fits else []
        if not _fits(region, linear=True, most=math.inf):
            return []
        batches, count = [set[int]()], 0
        for r in region.requirements:
            if count and count + self.instance.branches(r) > tuning.WHOLE_BRANCHES:
                batches, count = [*batches, set()], 0
            batches[-1].add(r)
            count += self.instance.branches(r)
        return batches if len(batches) == 1 or goal.kind == "cost" else []

    def _whole(self, batches: list[set[int]]) -> Iterator[_Proposal]:
        from coordinator.logic.joint import choose_jointly

        context, solution, self._has_searched_all = self.context, self.solution, len(batches) == 1
        allowance = self._allowance(self.own_work / len(batches))
        goal = replace(solution.objective, margin=self._margin())
        floor = self._floor()
        logic = _Proposal()
        context.journal.begin("other logic")
        for batch in batches:
            context.budget.check()
            start = solution.iterate.updated(logic)
            given = solution.region, start, goal, allowance, tuning.LOGIC_GAP
            with context.journal.timing("logic"):
                found = choose_jointly(context, *given, floor, kept=set().union(*batches) - batch)
            if found.solution and (len(batches) == 1 or found.solution.value < solution.value):
                logic = dict(found.solution.logic)
        if not found.is_complete and found.bound == -math.inf:  # it was too large to start
            self._has_searched_all = False
        # The search allowed no shortfall. If every logic has some, one may still have less.
        all_fall_short = found.is_complete and not logic and not floor and solution.failing()
        if len(batches) == 1 and not all_fall_short:
            # It left out what gains less than the gap, and any margin may have excluded more.
            least = solution.value - tuning.LOGIC_GAP * abs(solution.value) * bool(floor)
            self.bound = -math.inf if goal.margin else min(found.bound, least)
            self._is_exhausted = found.is_complete
        if logic:
            yield logic

    def _floor(self) -> float:
        """Only a gain is of interest, and a tie is slow to rule out."""
        tied, levels = self.solution.objective.tied, self.solution.levels
        if (floor := min((levels[r] for r in tied if r in levels), default=None)) is None:
            return 0.0
        return floor + max(tuning.LOGIC_GAP * abs(floor), tuning.MARGIN)

    def _is_large(self, k: int) -> bool:
        return self.instance.branches(k) > tuning.MANY_BRANCHES

    def _margin(self) -> float:
        """A logic with no room at all may be the best, unless a strict predicate needs room.

        At a threshold of zero the search itself gives it that room.
        """
        needs_room = self.instance.has_strict_predicates and self.instance.network.min_robustness
        return self.solution.objective.margin if needs_room else 0.0

    def _search(
        self, subsystems: list[int], barred: tuple[Logic, ...] = (), *, exchanging: bool = False
    ) -> _Proposal:
        context, objective, own = self.context, self.solution.objective, {}
        for k, view in Region(self.instance, subsystems).views(self.present).items():
            local = objective.local(k)  # alone, no other reward lifts its level
            ceiling = tuning.OFFER_ROOM if self.decisive else local.ceiling
            local = replace(local, reward=max(local.reward, 1), ceiling=ceiling)
            own[k] = view, replace(local, margin=self._margin())
        allowance = self._allowance(self.own_work)
        context.journal.begin("other logic")
        with context.journal.timing("logic"):
            kind = ExchangeBranches if exchanging else ChooseLogic
            request = kind(objective.approximation, allowance, tuning.LOGIC_GAP, barred)
            told = {k: view.neighbour_contracts.tobytes() for k, (view, _) in own.items()}
            keys = {k: (k, kind, barred, contracts) for k, contracts in told.items()}
            new = {k: asked for k, asked in own.items() if keys[k] not in self.found}
            replies = context.agents.ask(request, new, allowance.seconds)
        self.found |= {keys[k]: logic for k, logic in replies.items()}
        return {k: self.found[key] for k, key in keys.items()}

    def _each_alone(self, subsystems: list[int]) -> _Proposal:
        """Each searches by itself; if they are many, in growing waves while that finds anything."""
        proposal = _Proposal()
        while (start := len(proposal)) < len(subsystems):
            proposal |= (found := self._search(subsystems[start : 2 * start + tuning.FIRST_WAVE]))
            is_unchanged = all(self.present.logic[k] == found[k] for k in found)
            if is_unchanged and len(subsystems) > 2 * tuning.FIRST_WAVE:
                break
        return proposal

    def _in_step(self, leader: int) -> Iterator[_Proposal]:
        """All with the leader's kind of formula take its logic, and then each of its next best.

        Neighbours that move together disturb each other least, so a logic can be better for all of
        them at once although it is worse for any one that takes it alone.
        """
        kinds = self.instance.logic_kinds
        alike = [k for k in self.solution.region.members if kinds[k] == kinds[leader]]
        leaves, barred = self.present.logic[leader], tuple[Logic, ...]()
        # A logic that keeps the leaves which bind is no better, so the next must drop one of them.
        pressed = {leaf for k in alike for leaf in self.solution.blocks[k].pressed}
        binding = tuple(leaf for leaf in leaves if leaf in pressed)
        unchosen = set(tree.mandatory if (tree := self.instance.tree(leader)) else ())
        extra = () if unchosen.issuperset(binding) else (binding,)
        while len(alike) > 1 and leaves not in barred:
            yield dict.fromkeys(alike, leaves)
            barred += (leaves,)
            if len(barred) <= (tuning.RUNNERS_UP if self.decisive else 1):
                leaves = self._search([leader], barred + extra)[leader]

    def _jointly(self, limiting: list[int]) -> Iterator[_Proposal]:
        """The coordinator searches small regions around the limiting requirements."""
        from coordinator.logic.joint import choose_jointly

        context, solution = self.context, self.solution
        objective = replace(solution.objective, margin=self._margin())
        floor = self._floor()
        linear = objective.approximation.linear
        regions = list(_neighbourhoods(solution.region, limiting, linear, self.decisive))
        for region, carries_tubes in regions:
            allowance = self._allowance(self.joint_work / len(regions))
            undisturbed = TubeApproximation(spread="none")
            for tubes in dict.fromkeys([objective.approximation] * carries_tubes + [undisturbed]):
                context.budget.check()
                context.journal.begin("other logic")
                given = region, solution.iterate, replace(objective, approximation=tubes)
                with context.journal.timing("logic"):
                    found = choose_jointly(context, *given, allowance, tuning.LOGIC_GAP, floor)
                if found.solution:
                    yield dict(found.solution.logic)
                if found.is_complete:  # otherwise the undisturbed plan may give a hint
                    break


def _neighbourhoods(
    within: Region, limiting: list[int], linear: bool, decisive: bool
) -> Iterator[tuple[Region, bool]]:
    """Small regions around the limiting requirements, and whether tubes fit in their search."""
    instance, covered, count = within.instance, set[int](), 0
    limited = {k for r in limiting for k in instance.graph.owners[r]}
    for requirement in limiting:
        seeds = instance.graph.owners[requirement]
        if covered.issuperset(seeds) or count == tuning.NEIGHBOURHOODS:
            continue
        members, beyond = list[int](), list[int]()
        for ring in instance.graph.rings(seeds):
            beyond = [k for k in ring if k in within]
            if not _fits(Region(instance, members + beyond), linear):
                break
            members, beyond = members + beyond, []
        covered.update(members, seeds)
        wide = len(seeds) > tuning.WIDE_GROUP and not decisive
        is_shared_choice = instance.span(requirement) and instance.branches(requirement)
        if is_shared_choice and not members and not wide:
            count += 1
            yield Region(instance, [k for k in seeds if k in within]), linear
        elif len(members) > 1 and (not beyond or not limited.issuperset(beyond)):
            count += 1
            yield Region(instance, members), True


def _fits(region: Region, linear: bool, most: float = tuning.NEIGHBOURHOOD_BRANCHES) -> bool:
    entries = sum(region.instance.network.models[k].tube_entries for k in region.members)
    branches = sum(map(region.instance.branches, region.requirements))
    entries //= region.instance.network.horizon // 2 + 1 if linear else 1
    return entries <= tuning.NEIGHBOURHOOD_ENTRIES and branches <= most
