"""Proofs that no controller of any kind meets some requirements.

They rest on nothing that the synthesis chose: no tube, no law, no loop, no limit and no bound of
its own; see `common.problem.stated`. A proof is about the runs of a region over the horizon, under
one sequence of disturbances that the controllers may know beforehand. Whatever lies outside the
region, between the steps or after the horizon is taken to help. If every choice among the formulas'
branches leaves an infeasible linear program, no run exists.
"""

from collections.abc import Callable, Collection, Iterator, Sequence

from common import tuning
from common.arrays import Array
from common.errors import SolverError
from common.optimization.program import Program, Solution
from common.problem.stated import Stated
from common.tubes.diving import Dive
from common.units.centering import centered
from coordinator.context import Context
from coordinator.diagnosis.runs import Runs

_SET_UP = 1000
"""What a solver's call costs, in nonzeros."""
_MISSED = 1e-6
"""In scaled units, a shortfall that no solver's error explains."""


class Refuter:
    """Looks for proofs until its work is spent. Failing to find one shows nothing."""

    def __init__(
        self, context: Context, stated: Stated, held: Collection[int], work: float
    ) -> None:
        """The `held` requirements are met together, so a proof may assume them."""
        self.instance = context.instance
        self.held = held
        self._context = context
        self._work = work
        self._stated, self._scales = stated, self._as_stated(stated, self.instance.scales)
        self.network = centered(stated.network, self._as_stated(stated, self.instance.origins))

    @staticmethod
    def _as_stated(stated: Stated, by_signal: Sequence[Array]) -> Sequence[Array]:
        if stated.network is stated.plant:
            return by_signal
        return [own[stated.places(k)] for k, own in enumerate(by_signal)]

    def refutes(self, owners: Sequence[int], asked: Sequence[int], *, disturbed: bool) -> bool:
        """Whether no run keeps the hard limits round the owners and meets these requirements."""
        for members in self._regions(owners):
            if self._work <= 0:
                break
            runs = self._runs(members, asked)
            if disturbed and runs.can_be_dodged(_MISSED):
                return True
            pushes = runs.pushes(asked, owners)[: tuning.PROOF_PUSHES] if disturbed else []
            if any(self._has_run(runs, push, disturbed) is False for push in [None, *pushes]):
                return True
        return False

    def meets_undisturbed(self, owners: Sequence[int], asked: Sequence[int]) -> bool:
        """Whether a run is found that meets these requirements, with nothing taken to help."""
        plant, members = self.instance.plant, list(self._regions(owners))[-1]
        is_whole = len(members) == sum(map(len, self.instance.graph.rings(owners)))
        reaches_further = plant.timeline.is_endless or plant.between_steps or not is_whole
        if reaches_further or self.instance.has_strict_predicates:
            return False
        is_exact = all(self.network.models[k].limits.is_exact for k in members)
        return is_exact and bool(self._has_run(self._runs(members, asked), None, False))

    def _runs(self, members: list[int], asked: Sequence[int]) -> Runs:
        inside, graph = frozenset(members), self.instance.graph
        spans = {span for k in members for span in graph.spans[k]}
        others = [r for r in [*members, *sorted(spans)] if r in self.held]
        enclosed = (r for r in others if inside.issuperset(graph.owners[r]))
        return Runs(self._stated, self.network, self._scales, members, [*asked, *enclosed])

    def _regions(self, owners: Sequence[int]) -> Iterator[list[int]]:
        """The owners, and then ever wider neighbourhoods."""
        members, size, given = list[int](), 0, 0
        for distance, ring in enumerate(self.instance.graph.rings(owners)):
            models = [self.network.models[k] for k in ring]
            size += sum(m.horizon * (m.dynamics[0].size + m.inflow[0].size) for m in models)
            if distance and size > tuning.PROOF_NONZEROS:
                break
            members += ring
            if not distance & (distance - 1):  # it is 0, or a power of two
                given = len(members)
                yield sorted(members)
        if len(members) > given:
            yield sorted(members)

    def _has_run(self, runs: Runs, push: Array | None, disturbed: bool) -> bool | None:
        """None if neither is shown."""

        def may_go_on() -> bool:
            self._context.budget.check()
            left, self._work = self._work, self._work - _SET_UP - runs.size
            return left > 0

        def checked(solve: Callable[..., Solution], program: Program, *given: object) -> Solution:
            found = self._context.call(solve, program, *given)
            if found.value >= _MISSED and not runs.shown(program, found) >= _MISSED / 2:
                raise SolverError("its multipliers do not prove its value")
            return found

        program = runs.program(push, disturbed=disturbed)
        dive = Dive(program, runs.trees, runs.leaf_rows, may_go_on, checked)
        dive.cutoff = _MISSED
        try:
            found = next(dive.solutions(), None) is not None
        except SolverError:
            return None
        return None if dive.was_cut else found
