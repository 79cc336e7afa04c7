"""What linear laws prove of the subsystems that follow one view.

A *view* is a set of subsystems with linear laws. Their closed loop is followed as one, and only
those on its border are taken by their contracts. Each member's plan and law are checked by its own
verdict, so the induction over the steps is that of `common.certificate.guarantee`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from common.arrays import Array
from common.certificate.check import Verdict, refused
from common.certificate.check_law import (
    forms_asked,
    open_loop_fault,
    padded_radius,
    slip_of,
    verdict_of,
)
from common.certificate.following import NoBoundError
from common.certificate.reach import OwnReach, Reach
from common.certificate.tubes import Dynamics, Reduction, Tube
from common.problem.merging import Merged, merged, merged_law
from common.problem.model import Network


class ViewReach:
    """The closed loop of a view, and the forms that some of its members ask about."""

    def __init__(
        self,
        network: Network,
        tubes: Callable[[int], Tube],
        among: Sequence[int],
        overflows: Mapping[int, Array],
    ) -> None:
        """Those `among` have the same view. Raises a NoBoundError that says what is wrong."""
        self.network, models = network, network.models
        names = tubes(among[0]).view
        if unknown := [name for name in names if name not in network.index]:
            raise NoBoundError(f"its view has the unknown subsystem '{unknown[0]}'")
        members = sorted({network.index[name] for name in names}.union(among))
        own, laws = [tubes(k) for k in members], []
        for k, tube in zip(members, own, strict=True):
            if tube.gain is None:
                raise NoBoundError(f"its view has '{models[k].name}', which has no linear law")
            if models[k].guarded:
                raise NoBoundError(f"its view has '{models[k].name}', which is guarded")
            if fault := open_loop_fault(models[k], tube):
                raise NoBoundError(fault)
            laws.append((tube.gain, tube.observer))
        self.merged = whole = merged(models, members)
        border = whole.model.sources
        sources = [replace(tubes(j).contract, overflow=overflows.get(j)) for j in border]
        dynamics = Dynamics(whole.model, sources, Reduction(boxed=False))
        centers = list(whole.joined([tube.center for tube in own])[..., None])
        gain, observer = merged_law([models[k] for k in members], laws)
        joined = Tube(centers, own[0].contract, dynamics.reduction, None, gain, observer, names)
        self._totals = totals_in(network, whole, among)
        rows = [*(whole.placed(k, forms_asked(models[k])) for k in among), *self._totals.values()]
        slips = [slip_of(models[k], tube) for k, tube in zip(members, own, strict=True)]
        self.reach = Reach(dynamics, joined, np.vstack(rows), whole.joined(slips))

    def of(self, k: int) -> OwnReach:
        return OwnReach(self.reach, self.network.models[k], self.merged.signals[k])

    def verdict(self, k: int, tube: Tube) -> Verdict:
        wanted, slack = padded_radius(own := self.of(k), tube)
        if tube.radius is None or not (np.abs(tube.radius - wanted) <= slack).all():
            return refused("its boxes are not those of its view")
        totals = {
            slot: self.reach.margins(row, np.zeros(1)).of(0)
            for (owner, slot), row in self._totals.items()
            if owner == k
        }
        verdict = verdict_of(own, tube, self.network.min_robustness)
        return replace(verdict, view=tube.view, totals=totals)


def totals_in(
    network: Network, whole: Merged, among: Sequence[int]
) -> dict[tuple[int, int], Array]:
    """The spanning predicates that lie within a view, each as one row, under its first share."""
    found, asked = {}, set(among)
    for owners in (owners for span in network.spans for owners in span.shares):
        if owners and owners[0][0] in asked and all(k in whole.signals for k, _ in owners):
            parts = [whole.placed(k, network.models[k].shares[slot, None]) for k, slot in owners]
            found[owners[0]] = np.sum(parts, axis=0)
    return found


def check_view(
    network: Network,
    tubes: Callable[[int], Tube],
    among: Sequence[int],
    overflows: Mapping[int, Array],
) -> dict[int, Verdict]:
    """The verdicts of some that have the same view."""
    try:
        view = ViewReach(network, tubes, among, overflows)
    except NoBoundError as error:
        return dict.fromkeys(among, refused(str(error)))
    return {k: view.verdict(k, tubes(k)) for k in among}
