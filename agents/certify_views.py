"""From plans and laws to checked entries, in a network that has views."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.certify import certified_law, following
from agents.laws.runs import closed_on_loop, in_own_units
from common.arrays import Array, Indices
from common.certificate.channels import Contract
from common.certificate.check import LinearPlan, refused
from common.certificate.check_law import padded_radius
from common.certificate.check_view import ViewReach
from common.certificate.following import NoBoundError
from common.certificate.guarantee import dynamics_of
from common.certificate.nominal import run_under
from common.certificate.tubes import Reduction, Tube
from common.problem.model import Network
from common.protocol.messages import LocalCertificate
from common.tubes.law import Law
from common.tubes.law_units import unscaled_law
from common.tubes.local import LocalProblem


class Proposal(NamedTuple):
    """One subsystem's part of an iterate, in scaled units."""

    problem: LocalProblem
    law: Law
    plan: Array
    sizes: Array
    centers: Array | None
    """Of its contract, if they are not its plan's."""


def network_run(network: Network, proposals: Sequence[Proposal]) -> list[Array]:
    """The whole network's undisturbed run, in its own units, when the laws hold it to the plans."""
    plans = []
    for own, model in zip(proposals, network.models, strict=True):
        plan = in_own_units(own.problem, own.plan)
        if model.law and model.sensor:
            gain = model.law.gain @ model.sensor.C
            plan[:, model.n :] = model.law.offset + plan[:, : model.n] @ gain.T
        plans.append(LinearPlan(plan, *unscaled_law(own.problem, own.law)))
    return run_under(replace(network, dropped=()), plans, {})


def _with_wider_contract(seen: Indices, tube: Tube) -> Tube:
    """Where nobody relies on a contract, it takes in whatever the rounding adds."""
    assert tube.radius is not None
    size = np.maximum(tube.contract.size, tube.radius[:-1, seen])
    return replace(tube, contract=replace(tube.contract, size=size))


@np.errstate(all="ignore")
def certify_views(
    network: Network, proposals: Sequence[Proposal], views: Mapping[int, tuple[int, ...]]
) -> dict[int, LocalCertificate]:
    """The network has those that are given `views`, all that they see, and the borders."""
    plans = [in_own_units(own.problem, own.plan) for own in proposals]
    if len(views) == len(proposals) and all(len(view) == len(views) for view in views.values()):
        plans = network_run(network, proposals)
    tubes, served, found = [], dict[tuple[int, ...], list[int]](), {}
    for k, (model, own, plan) in enumerate(zip(network.models, proposals, plans, strict=True)):
        centers, law = closed_on_loop(model, plan), unscaled_law(own.problem, own.law)
        contract = Contract(centers[:-1, model.seen], own.sizes * own.problem.contract.scale, None)
        if own.centers is not None:
            contract = own.problem.contract.contract(own.centers, own.sizes)
        names = tuple([network.models[j].name for j in views.get(k, ())])
        tubes.append(Tube(list(centers[..., None]), contract, Reduction(False), None, *law, names))
    for k, view in views.items():
        served.setdefault(view, []).append(k)
    for k in served.pop((), []):  # it has no view, and takes all its sources by their contracts
        dynamics = dynamics_of(network, tubes.__getitem__, k, {})
        found[k] = certified_law(dynamics, following(dynamics, tubes[k]), network.min_robustness)
    for some in served.values():
        try:
            reach = ViewReach(network, tubes.__getitem__, some, {})
        except NoBoundError as error:
            return dict.fromkeys(views, LocalCertificate(refused(str(error)), b""))
        for k in some:
            tube = replace(tubes[k], radius=padded_radius(reach.of(k), tubes[k])[0])
            if len(views[k]) == len(tubes) and not reach.merged.model.sources:
                tube = _with_wider_contract(network.models[k].seen, tube)
            (found[k],) = LocalCertificate.of([network.models[k]], tube, [reach.verdict(k, tube)])
    return found
