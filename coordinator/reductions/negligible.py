"""Dropping negligible couplings saves time. It must change neither the status nor the cost."""

import numpy as np

from common import tuning
from common.arrays import Array
from common.certificate.margins import signal_spans
from common.channels import Entry, fixed_radius
from common.problem.bands import bands
from common.problem.build import with_every_coupling, with_timeline
from common.problem.model import Network
from common.results.record import Answer
from coordinator.runtime.budget import SOLVER_FAILURE


def solved_problem(network: Network, answer: Answer) -> Network:
    """The form of a problem that an answer is for."""
    whole = with_every_coupling(network) if answer.every_coupling else network
    return with_timeline(whole, answer.timeline, answer.legacy)


def _added(network: Network) -> list[Array]:
    """For each subsystem, the most that the dropped couplings add to its states in a step."""
    added = [np.zeros(len(model.own_states)) for model in network.models]
    for coupling in network.dropped:
        added[coupling.target] += coupling.radius
    return added


def fill_a_band(network: Network) -> bool:
    """Whether the dropped couplings alone fill some state's band, as when a loose limit bounds one.

    A run without them would then spend its time on a problem that has no answer.
    """
    if not network.dropped:
        return False
    for model, radius in zip(network.models, _added(network), strict=True):
        hard, asked = model.limits.box(), bands(model)
        widths = np.minimum(hard[1], asked[1]) - np.maximum(hard[0], asked[0])
        if (2 * radius > widths[1:, : len(radius)])[:, radius > 0].any():
            return True
    return False


def may_have_mattered(network: Network, answer: Answer) -> bool:
    """Whether to solve again with every coupling."""
    if not network.dropped or answer.stats.get("stopped", SOLVER_FAILURE) != SOLVER_FAILURE:
        return False
    if answer.status != "satisfied":
        return True
    if network.objective not in ("cost", "nominal"):
        return False
    for model, radius in zip(network.models, _added(network), strict=True):
        whole = fixed_radius(model, Entry.STATES).max(axis=0)[: len(radius)]
        large = radius > tuning.NEGLIGIBLE_OF_DISTURBANCE * (whole - radius)
        spans = signal_spans(model)[: len(radius)] if large.any() else np.inf
        if (large & (radius > tuning.NEGLIGIBLE_OF_SIGNAL * spans)).any():
            return True
    return False


def better(sparse: Answer, whole: Answer) -> Answer:
    """The answer with every coupling, unless it was stopped or failed before it was as good."""

    def merit(answer: Answer) -> tuple[bool, bool, float]:
        satisfied = answer.status == "satisfied"
        return satisfied, bool(answer.entries), -(answer.cost or 0.0) * satisfied

    if merit(whole) >= merit(sparse) and whole.status != "unfinished":
        return whole._replace(every_coupling=True)
    if "stopped" in whole.stats:
        sparse.stats.update({key: whole.stats[key] for key in ("stopped", "trying")})
    return sparse if sparse.entries else whole._replace(every_coupling=True)
