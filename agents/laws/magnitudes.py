"""What the magnitudes of the plans cost, by the widths that they cause.

At each step a subsystem's radii are `radius_gain @ sizes + magnitude_gain @ magnitudes`, over its
sources' contracts, plus a constant. Its widths are linear in those radii, and they are its own
contract's sizes. So prices go back along the same chain, by the transposes.
"""

from collections.abc import Sequence

import numpy as np

from agents.laws.group import Group
from agents.laws.widths import LinearLaws, Sweeps
from common import tuning
from common.arrays import Array, runs_of


def magnitude_prices(group: Group, laws: LinearLaws, prices: Sequence[Array]) -> list[Array]:
    """From prices on the widths, those on the magnitudes of each contract's centres, by step.

    A width also bears what it costs as a contract's size, through a few couplings.
    """
    parts = Sweeps(group, laws.gains, laws.envelopes, ahead=0.0).parts
    parts = [part for part in parts if len(part.sources)]
    for part in parts:
        part.radii = part.entering(np.hstack([laws.sizes[j] for j in part.sources]))

    def by_source(on_radii: Sequence[Array], maps: Sequence[Array | None]) -> list[Array]:
        """Each view's prices on its radii, through its map from the contracts of its sources."""
        totals: list[Array] = [np.zeros(own.shape) for own in laws.sizes]
        for part, own, matrix in zip(parts, on_radii, maps, strict=True):
            if matrix is not None:
                paid = (own[:, None] @ matrix)[:, 0]
                runs = runs_of([totals[j].shape[1] for j in part.sources])
                for j, columns in zip(part.sources, runs, strict=True):
                    totals[j] += paid[:, columns]
        return totals

    on_radii = [part.pull_back(prices) for part in parts]
    for _ in range(tuning.PRICE_HOPS):
        borne = [own.copy() for own in prices]
        on_sizes = by_source(on_radii, [part.assumption.radius_gain for part in parts])
        for own, problem, more in zip(borne, group.problems, on_sizes, strict=True):
            own[:-1, problem.model.seen] += more
        on_radii = [part.pull_back(borne) for part in parts]
    return by_source(on_radii, [part.assumption.magnitude_gain for part in parts])
