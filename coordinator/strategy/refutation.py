"""Proofs that no controller of any kind meets some requirements.

They rest on nothing that the synthesis chose: no tube, no law, no loop and no limit of its own. A
proof is about the runs of a region over the horizon, under one sequence of disturbances that the
controllers may know beforehand. Whatever lies outside the region or after the horizon is taken to
help. If every choice among the formulas' branches leaves an infeasible linear program, no run
exists.
"""

from collections.abc import Collection, Iterator, Sequence

from common.arrays import Array
from common.errors import SolverError
from common.tubes.diving import Dive
from common.units.centering import centered
from coordinator.context import Context
from coordinator.strategy.runs import Runs

_WORK = 4e6
"""For all proofs of one diagnosis: the programs that are solved, times their nonzeros."""
_SET_UP = 1000
"""What a solver's call costs, in nonzeros."""
_LARGEST_NEIGHBOURHOOD = 60_000
"""In nonzeros. Only a formula's own subsystems may exceed it."""
_MISSED = 1e-6
"""In scaled units, a shortfall that no solver's error explains."""
_PUSHES = 4


class Refuter:
    """Looks for proofs until its work is spent. Failing to find one shows nothing."""

    def __init__(self, context: Context, held: Collection[int]) -> None:
        """The `held` requirements are met together, so a proof may assume them."""
        self.instance, self.held, self._context, self._work = context.instance, held, context, _WORK
        self.network = centered(self.instance.plant, self.instance.origins)

    def refutes(self, owners: Sequence[int], asked: Sequence[int], *, disturbed: bool) -> bool:
        """Whether no run keeps the hard limits round the owners and meets these requirements."""
        is_larger = self.network.has_enlarged_sets or any(m.shared for m in self.network.featured)
        if self.network.dropped or self.network.between_steps or (disturbed and is_larger):
            return False  # the sets are not the user's own
        for members in self._regions(owners):
            if self._work <= 0:
                break
            inside = frozenset(members)
            spans = {span for k in members for span in self.instance.graph.spans[k]}
            others = [r for r in [*members, *sorted(spans)] if r in self.held]
            enclosed = (r for r in others if inside.issuperset(self.instance.graph.owners[r]))
            runs = Runs(self.network, self.instance.scales, members, [*asked, *enclosed])
            pushes = runs.pushes(asked, owners)[:_PUSHES] if disturbed else []
            if any(self._has_no_run(runs, push, disturbed) for push in [None, *pushes]):
                return True
        return False

    def _regions(self, owners: Sequence[int]) -> Iterator[list[int]]:
        """The owners, and then ever wider neighbourhoods."""
        members, size, given = list[int](), 0, 0
        for distance, ring in enumerate(self.instance.graph.rings(owners)):
            models = [self.network.models[k] for k in ring]
            size += sum(m.horizon * (m.dynamics[0].size + m.inflow[0].size) for m in models)
            if distance and size > _LARGEST_NEIGHBOURHOOD:
                break
            members += ring
            if not distance & (distance - 1):  # it is 0, or a power of two
                given = len(members)
                yield sorted(members)
        if len(members) > given:
            yield sorted(members)

    def _has_no_run(self, runs: Runs, push: Array | None, disturbed: bool) -> bool:
        def may_go_on() -> bool:
            self._context.budget.check()
            left, self._work = self._work, self._work - _SET_UP - runs.size
            return left > 0

        program = runs.program(push, disturbed=disturbed)
        dive = Dive(program, runs.trees, runs.leaf_rows, may_go_on, self._context.call)
        dive.cutoff = _MISSED
        try:
            return next(dive.solutions(), None) is None and not dive.was_cut
        except SolverError:
            return False
