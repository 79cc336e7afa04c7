"""From plans and laws to checked entries, for subsystems that have views."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from agents.laws.runs import closed_on_loop, followed
from common.arrays import Array, Indices
from common.certificate.check_law import padded_radius, refused
from common.certificate.check_view import ViewReach
from common.certificate.entries import to_entries
from common.certificate.following import NoBoundError
from common.certificate.tubes import Contract, Reduction, Tube
from common.problem.merging import merged, merged_law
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


def network_run(network: Network, proposals: Sequence[Proposal]) -> list[Array]:
    """The whole network's undisturbed run, in its own units, when the laws hold it to the plans."""
    whole = merged(network.models, range(len(proposals)))
    law = merged_law(network.models, [unscaled_law(own.problem, own.law) for own in proposals])
    plans = [own.plan * own.problem.scale + own.problem.origin for own in proposals]
    for plan, model in zip(plans, network.models, strict=True):
        if model.law and model.sensor:
            plan[:, model.n :] = (
                model.law.offset + plan[:, : model.n] @ (model.law.gain @ model.sensor.C).T
            )
    run = followed(whole.model, law, whole.joined(plans), whole.model.noise_center)
    return [run[:, places] for places in whole.signals.values()]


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
    plans = [own.plan * own.problem.scale + own.problem.origin for own in proposals]
    if len(views) == len(proposals) and all(len(view) == len(views) for view in views.values()):
        plans = network_run(network, proposals)
    tubes, served, found = [], dict[tuple[int, ...], list[int]](), {}
    for k, (model, own, plan) in enumerate(zip(network.models, proposals, plans, strict=True)):
        centers, law = closed_on_loop(model, plan), unscaled_law(own.problem, own.law)
        contract = Contract(centers[:-1, model.seen], own.sizes * own.problem.contract.scale, None)
        names = tuple([network.models[j].name for j in views.get(k, ())])
        tubes.append(Tube(list(centers[..., None]), contract, Reduction(False), None, *law, names))
    for k, view in views.items():
        served.setdefault(view, []).append(k)
    for some in served.values():
        try:
            reach = ViewReach(network, tubes.__getitem__, some, {})
        except NoBoundError as error:
            return dict.fromkeys(views, LocalCertificate(refused(str(error)), b""))
        for k in some:
            tube = replace(tubes[k], radius=padded_radius(reach.of(k), tubes[k])[0])
            if len(views[k]) == len(tubes) and not reach.merged.model.sources:
                tube = _with_wider_contract(network.models[k].seen, tube)
            verdict = reach.verdict(k, tube)
            (entry,) = to_entries([network.models[k]], tube, [verdict.score.robustness])
            found[k] = LocalCertificate(verdict, msgspec.json.encode(entry))
    return found
