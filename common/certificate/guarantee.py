"""What the tubes prove together.

Each tube keeps its contract up to step t if its neighbours keep theirs up to step t - 1, so by
induction on t every subsystem stays in its tube.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from common import limits
from common.arithmetic import accurate_dot
from common.arrays import Array
from common.certificate.check import Verdict, check
from common.certificate.check_law import check_law
from common.certificate.check_view import ViewReach, check_view
from common.certificate.margins import Margins, Score, scores, signal_centers, signal_spans
from common.certificate.nominal import nominal_cost
from common.certificate.reach import Reach
from common.certificate.tubes import Dynamics, Tube
from common.problem.model import Network, Span

Tubes = Callable[[int], Tube]
"""Each subsystem's tube, read only when it is needed."""


@dataclass(frozen=True)
class Guarantee:
    """What faultless tubes prove of the network."""

    scores: tuple[Score, ...]
    """Each subsystem's own formula, then each span."""
    cost: float | None
    forgiven: float
    """The most by which a margin of zero, of a formula or a hard limit, is not proved."""

    @property
    def robustness(self) -> float:
        return min(score.robustness for score in self.scores)

    @property
    def satisfied(self) -> bool:
        return all(score.satisfied for score in self.scores)


def check_tubes(network: Network, tubes: Sequence[Tube]) -> list[Verdict]:
    """Each tube's verdict, against its neighbours' contracts. None is stacked with another."""
    read = tubes.__getitem__
    verdicts = check_some(network, read, range(len(tubes)), {})
    return bear_overflows(network, read, list(verdicts.values()))


def dynamics_of(network: Network, tubes: Tubes, k: int, overflows: dict[int, Array]) -> Dynamics:
    """Under its sources' contracts, which rounding may overflow by so much."""
    model = network.models[k]
    sources = [replace(tubes(j).contract, overflow=overflows.get(j)) for j in model.sources]
    return Dynamics(model, sources, tubes(k).reduction)


def full_tube(network: Network, tubes: Tubes, k: int) -> Tube:
    """A subsystem's tube with all its generators. A linear law's follow from its gain.

    A linear law has only the boxes around its sections if it has a view, if its model is not
    ideal, or if the generators are too many.
    """
    if (tube := tubes(k)).gain is None or tube.view or not network.models[k].is_ideal:
        return tube
    dynamics = dynamics_of(network, tubes, k, {})
    if len(tube.center) * tube.center.size * dynamics.radii.shape[1] > limits.TUBE_SIZE.most:
        return tube
    return replace(tube, sections=dynamics.under_law(tube.center, tube.gain))


def least_values(network: Network, tubes: Tubes, k: int, rows: Array) -> Array:
    """The least value of each linear form over a subsystem's tube, by step."""
    if tubes(k).gain is None:
        return tubes(k).least(rows)
    if not tubes(k).view:
        return Reach(dynamics_of(network, tubes, k, {}), tubes(k), rows).least(rows)
    own = ViewReach(network, tubes, [k], {}).of(k)
    return np.asarray(own.center @ rows.T - own.widths(rows)[0])


@np.errstate(all="ignore")
def check_some(
    network: Network, tubes: Tubes, among: Sequence[int], overflows: dict[int, Array]
) -> dict[int, Verdict]:
    """`check_one` for each. Those with the same view share its closed loop."""
    views: dict[tuple[str, ...], list[int]] = {}
    for k in among:
        views.setdefault(tubes(k).view, []).append(k)
    found = {k: check_one(network, tubes, k, overflows) for k in views.pop((), [])}
    for some in views.values():
        found |= check_view(network, tubes, some, overflows)
    return {k: found[k] for k in among}


def check_one(network: Network, tubes: Tubes, k: int, overflows: dict[int, Array]) -> Verdict:
    """One tube's verdict, when its neighbours may overflow their contracts by so much."""
    with np.errstate(all="ignore"):
        if tubes(k).view:
            return check_view(network, tubes, [k], overflows)[k]
        dynamics = dynamics_of(network, tubes, k, overflows)
        if tubes(k).gain is not None:
            return check_law(dynamics, tubes(k), network.min_robustness)
        return check(dynamics, tubes(k), network.min_robustness)[0]


def bear_overflows(network: Network, tubes: Tubes, verdicts: Sequence[Verdict]) -> list[Verdict]:
    """Check again those whose neighbours' rounding overflows a contract, until all is borne.

    An overflow at one step changes only later steps, so as many passes as steps settle it.
    """
    verdicts, assumed = list(verdicts), dict[int, Array]()
    for _ in range(2 * network.horizon + 2):
        grown = {
            k: verdict.overflow
            for k, verdict in enumerate(verdicts)
            if verdict.overflow is not None and (verdict.overflow > assumed.get(k, 0.0)).any()
        }
        if not grown or any(verdict.faults for verdict in verdicts):
            return verdicts
        for k, overflow in grown.items():  # a little more than was found ends the passes sooner
            before = assumed.get(k, 0.0)
            assumed[k] = np.where(overflow > before, 1.1 * overflow, before)
        listeners = {m.name for m in network.models if not grown.keys().isdisjoint(m.sources)}
        again = [
            k
            for k, model in enumerate(network.models)
            if model.name in listeners or not listeners.isdisjoint(verdicts[k].view)
        ]
        for k, verdict in check_some(network, tubes, again, assumed).items():
            verdicts[k] = verdict
    fault = ("the rounding that leaves its contract does not settle",)
    return [replace(v, faults=fault) if k in grown else v for k, v in enumerate(verdicts)]


def span_margins(
    span: Span, verdicts: Sequence[Verdict] | Mapping[int, Verdict], horizon: int
) -> Margins:
    """The least value of each of a span's predicates at each step."""
    result = np.zeros((3, horizon + 1, len(span.constant)))
    result[0] = span.by_step
    for atom, owners in enumerate(span.shares):
        if owners:
            shares = [(verdicts[owner].shares, row) for owner, row in owners]
            if whole := verdicts[owners[0][0]].totals.get(owners[0][1]):
                shares = [(whole, 0)]
            parts = np.array([[part[:, row] for part in own or ()] for own, row in shares])
            value, rounding = accurate_dot(parts[:, 0].T, np.ones(1), result[0, :, atom])
            result[:, :, atom] = value, *parts[:, 1:].sum(axis=0)
            result[1, :, atom] = 1.001 * (result[1, :, atom] + rounding)
    return Margins(*result)


def span_scales(network: Network, span: Span) -> Array:
    """Each predicate's scale: its signals', or else its distance from their centres."""
    spans, centers = (
        functools.cache(lambda k, f=f: f(network.models[k])) for f in (signal_spans, signal_centers)
    )
    scales = np.zeros(len(span.constant))
    for atom, owners in enumerate(span.shares):
        rows = [(k, network.models[k].shares[row]) for k, row in owners]
        distance = abs(span.constant[atom] + sum(row @ centers(k) for k, row in rows))
        scales[atom] = sum(np.abs(row) @ spans(k) for k, row in rows) or (distance if rows else 0)
    return scales


def span_score(
    network: Network, span: Span, verdicts: Sequence[Verdict] | Mapping[int, Verdict]
) -> Score:
    margins = Margins(*(part[None] for part in span_margins(span, verdicts, network.horizon)))
    return scores(span, margins, network.min_robustness, lambda _: span_scales(network, span))[0]


def combine(network: Network, tubes: Tubes, verdicts: Sequence[Verdict]) -> Guarantee:
    """The guarantee of faultless tubes whose overflows are borne."""
    found = [verdict.score for verdict in verdicts]
    found += [span_score(network, span, verdicts) for span in network.spans]
    cost = None
    if any(model.cost for model in network.models):
        cost = nominal_cost(network, tubes, verdicts)
    forgiven = max(*(score.forgiven for score in found), *(v.forgiven for v in verdicts))
    return Guarantee(tuple(found), cost, forgiven)
