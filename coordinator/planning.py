"""Step 1 by subsystem: each picks its logic and offers a tube against the others' offers.

A mixed-integer program is the last resort. One *pioneer* of each kind of subsystem solves it, and
the rest of that kind try the pioneers' logics by LP, starting from their bases. Pioneers are
picked by the problem alone, so the outcome does not depend on how subsystems are dealt to workers.
"""

import functools
from collections.abc import Hashable, Mapping

import numpy as np

from common.messages import Aim, Candidate, Choice, Offer, Style
from common.stl.tree import Logic
from coordinator.context import MARGIN, Run
from coordinator.goals import Goal

SEARCH_SECONDS = 10.0
"""The most for one mixed-integer program whose best point so far will do."""

_SWEEPS = 2
ROOM = 0.03
"""The level past which an offer gains nothing."""
_WAVES = 6
_FEW = 4
_SMALL_TUBE = 1500
"""Up to this many entries, a first search carries the tube too, and so breaks ties toward logics
that leave room for feedback."""


class Planner:
    """Fills in the run's logic for each subsystem's own formula, and its first contracts."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.kind = [
            (run.shape(k), m.dynamics.shape[1:], m.seen.tobytes(), m.limits.matrix.shape)
            for k, m in enumerate(run.network.models)
        ]
        self.known: dict[Hashable, list[Candidate]] = {kind: [] for kind in self.kind}
        self.room = ROOM
        self.levels = np.zeros(run.count)
        self.choices: list[Choice] = []

    def plan(self) -> None:
        """Sweep over the subsystems, then let those that are still short choose again."""
        run, everyone = self.run, list(range(self.run.count))
        self.choices = run.choices()
        for k, brief in enumerate(run.ledger.briefs):  # a first guess: all stay where they start
            model = brief.model
            start = np.concatenate([model.start.center, np.zeros(len(model.inputs))]) / brief.scale
            run.state.parameters[run.ledger.centers[k]] = start[model.seen]
        run.report("logic")
        self._pioneer(self._pick(everyone, 1), first=True)
        coupled = any(model.sources for model in run.network.models)
        for sweep in range(_SWEEPS if coupled else 1):
            self._sweep(everyone, anchored=sweep > 0)
        tried: set[int] = set()
        for wave in range(_WAVES):
            short = [
                k for k in np.argsort(self.levels, kind="stable").tolist() if self.levels[k] < 0
            ]
            pioneers = self._pick([k for k in short if k not in tried and run.branches(k)], 2**wave)
            tried.update(pioneers)
            before = list(run.state.logic)
            learned = self._pioneer(pioneers, first=False)
            self._sweep([k for k in sorted(short) if self.kind[k] in learned], anchored=False)
            switched = [k for k in short if run.state.logic[k] != before[k]]
            if not switched:
                break
            self._sweep(run.graph.around(switched, 1), anchored=True)

    def replan(self) -> None:
        """If many are short, agree on an undisturbed plan together, and offer tubes around that.

        Under strong coupling no subsystem can move unless its neighbours do, and offers made one at
        a time go in circles. The undisturbed program is small, and Newton rounds end in the middle
        of its solutions, which leaves room for feedback.
        """
        run, everyone = self.run, list(range(self.run.count))
        if (self.levels < 0).sum() <= max(_FEW, run.count / 10):
            return
        from coordinator.solving import solve

        rewards = dict.fromkeys(range(len(run.formulas)), 1.0)
        plan = solve(run, Goal("plan", Style(spread="none"), MARGIN, rewards), everyone)
        if not plan.short() and plan.breach <= plan.tolerance:
            run.state.parameters, self.room, self.choices = plan.parameters, 0.0, run.choices()
            for _ in range(_SWEEPS):
                self._sweep(everyone, anchored=True)

    def _pick(self, subsystems: list[int], each: int) -> list[int]:
        """The first few of each kind."""
        picked: dict[Hashable, list[int]] = {}
        for k in subsystems:
            picked.setdefault(self.kind[k], []).append(k)
        return [k for same in picked.values() for k in same[:each]]

    def _pioneer(self, pioneers: list[int], *, first: bool) -> set[Hashable]:
        """Have the pioneers search, and add their logics to their kinds'. Says which grew."""
        run, state = self.run, self.run.state
        logics: dict[int, Logic] = {}
        searching: dict[Style, list[int]] = {}
        for k in pioneers:
            tree, model = run.tree(k), run.network.models[k]
            logics[k] = tree.leaves if tree else ()
            if run.branches(k):
                large = model.tube_entries > _SMALL_TUBE
                searching.setdefault(
                    Style(spread="none") if first and large else state.style, []
                ).append(k)
        seconds, aim = min(SEARCH_SECONDS, run.remaining), Aim(MARGIN, ceiling=1.0, penalty=10)
        for style, some in searching.items():
            views = run.views(some, state.parameters)
            requests = {k: (choice, heard, aim) for k, (choice, _, heard) in views.items()}
            logics |= run.pool.ask("choose", requests, style, seconds, 0.05, allowance=seconds)
        new = {k: (Candidate(logics[k]),) for k in pioneers}
        grown: set[Hashable] = set()
        for k, offer in self._offers(new, anchored=False, teach=True).items():
            if all(known.leaves != logics[k] for known in self.known[self.kind[k]]):
                self.known[self.kind[k]].append(offer.candidate)
                grown.add(self.kind[k])
        return grown

    def _sweep(self, subsystems: list[int], *, anchored: bool) -> None:
        """Each makes a new offer, trying its present logic before its kind's others."""
        state = self.run.state

        @functools.cache
        def candidates(kind: Hashable, present: Logic) -> tuple[Candidate, ...]:
            return tuple(sorted(self.known[kind], key=lambda known: known.leaves != present))

        lists = {k: candidates(self.kind[k], state.logic[k]) for k in subsystems}
        for k, offer in self._offers(lists, anchored=anchored, teach=False).items():
            state.logic[k], self.levels[k] = offer.candidate.leaves, offer.level
            state.parameters[self.run.ledger.own[k]] = offer.parameters
        self.run.report("logic", short=int((self.levels < 0).sum()))

    def _offers(
        self, candidates: Mapping[int, tuple[Candidate, ...]], *, anchored: bool, teach: bool
    ) -> dict[int, Offer]:
        run, parameters = self.run, self.run.state.parameters
        requests = {
            k: (
                listed,
                self.choices[k].shares,
                parameters[run.ledger.heard[k]],
                parameters[run.ledger.own[k]] if anchored else None,
            )
            for k, listed in candidates.items()
        }
        return run.pool.ask("offer", requests, run.state.style, MARGIN, self.room, teach)
