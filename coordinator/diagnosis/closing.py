"""Why no tube closes."""

import numpy as np

from common.arrays import Table, apply
from common.channels import depends_on_plans
from common.tubes.linear import LinearAssumption
from common.tubes.local import WHOLE_VIEW
from coordinator.diagnosis import modes
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate

_NAMED = 6


def _shares(instance: Instance, iterate: Iterate, k: int) -> dict[int, float]:
    """For each source, how much of a subsystem's contract is its doing."""
    laws, model = iterate.laws, instance.network.models[k]
    assert laws is not None
    part = LinearAssumption(instance.problems[k], iterate.approximation, [laws.gains[k]])
    shares = {}
    for source in model.sources if len(model.seen) else ():
        sizes = np.hstack([laws.sizes[j] * (j == source) for j in model.sources])
        widths = part.response.widths(apply(part.radius_gain, sizes))
        shares[source] = float((widths[-2, model.seen] / laws.sizes[k][-1]).max())
    return shares


def _not_dying_out(instance: Instance, iterate: Iterate, what: str) -> list[Table]:
    """Laws that are slow to be followed, or merely not found, show no mode that is not stable."""
    assert iterate.laws is not None
    unbounded, network = sorted(iterate.laws.unbounded), instance.network
    if growth := modes.of_given_laws(instance):
        detail, cause = growth, "unstable"
    elif found := modes.of_the_plant(instance, unbounded):
        return found
    else:
        laws = "the given laws" if network.is_determined else "any law that was found"
        detail, cause = f"{what} does not die out soon enough under {laws}", "unknown"
        if any(map(depends_on_plans, network.models)):
            detail, cause = f"{detail}, if the model errors are taken as disturbances", "law"
    return _not_closing([network.models[k].name for k in unbounded], detail, cause)


def _not_closing(names: list[str], detail: str, cause: str) -> list[Table]:
    entry = modes.entry(names[0], "forever", f"no tube closes: {detail}", cause)
    return [entry | {"subsystems": names}]


def why_unbounded(instance: Instance, iterate: Iterate) -> list[Table]:
    """The couplings that carry the growth round a cycle, or else the laws that are not stable."""
    from scipy import sparse

    laws, models = iterate.laws, instance.network.models
    assert laws is not None
    if iterate.approximation.view == WHOLE_VIEW:
        return _not_dying_out(instance, iterate, "a deviation of the whole network")
    if laws.is_viewed:
        names = [models[k].name for k in sorted(laws.unbounded)]
        detail = "the contracts on the views' borders grow without end"
        return _not_closing(names, detail, "contracts")
    edges = {
        (k, j): share
        for k in range(instance.count)
        for j, share in _shares(instance, iterate, k).items()
        if share > 0.1
    }
    places = tuple(np.array(list(edges), int).reshape(-1, 2).T)
    graph = sparse.coo_array((np.ones(len(edges)), places), (instance.count,) * 2)
    cycle = sparse.csgraph.connected_components(graph, connection="strong")[1]
    growth = [
        (s / (w[:-1, m.seen] + 1e-6)).max(initial=0)
        for s, w, m in zip(laws.sizes, laws.own_widths, models, strict=True)
    ]
    cyclic = sorted(
        (e for e in edges if cycle[e[0]] == cycle[e[1]]), key=lambda e: -edges[e] * growth[e[0]]
    )
    if not cyclic:
        return _not_dying_out(instance, iterate, "a deviation")
    named = [
        f"the model error of '{models[k].name}'"
        if k == j
        else f"the coupling to '{models[k].name}' from '{models[j].name}'"
        for k, j in cyclic[:_NAMED]
    ]
    detail = f"deviations are amplified without end through {', '.join(named)}"
    names = [models[k].name for k in dict.fromkeys(k for k, _ in cyclic[:_NAMED])]
    couplings = [{"to": models[k].name, "from": models[j].name} for k, j in cyclic[:_NAMED]]
    (entry,) = _not_closing(names, detail + ", and more" * (len(cyclic) > _NAMED), "contracts")
    return [entry | {"couplings": couplings}]
