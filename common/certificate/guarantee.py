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
from common.certificate.margins import Margins, Score, scores, signal_centers, signal_spans
from common.certificate.nominal import nominal_cost
from common.certificate.reach import Reach
from common.certificate.tubes import Dynamics, Tube, least, stacked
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
    return bear_overflows(
        network, read, [check_one(network, read, k, {}) for k in range(len(tubes))]
    )


def _dynamics(network: Network, tubes: Tubes, k: int, overflows: dict[int, Array]) -> Dynamics:
    model = network.models[k]
    sources = [replace(tubes(j).contract, overflow=overflows.get(j)) for j in model.sources]
    return Dynamics(model, sources, tubes(k).reduction)


def full_tube(network: Network, tubes: Tubes, k: int) -> Tube:
    """A subsystem's tube with all its generators. A linear law's follow from its gain.

    Unless its model is ideal, a linear law has only the boxes around its sections.
    """
    if (tube := tubes(k)).gain is None or not network.models[k].is_ideal:
        return tube
    dynamics, centers = _dynamics(network, tubes, k, {}), np.array([s[:, 0] for s in tube.sections])
    entries = len(centers) ** 2 * dynamics.fresh.shape[-1] * centers.shape[1]
    limits.TUBE_SIZE.check(entries, f"subsystem '{network.models[k].name}', its tube")
    return replace(tube, sections=dynamics.under_law(centers, tube.gain))


def least_values(network: Network, tubes: Tubes, k: int, rows: Array) -> Array:
    """The least value of each linear form over a subsystem's tube, by step."""
    if network.models[k].is_ideal or tubes(k).gain is None:
        return least(rows, stacked(full_tube(network, tubes, k).sections))
    return Reach(_dynamics(network, tubes, k, {}), tubes(k), rows).least(rows)


def check_one(network: Network, tubes: Tubes, k: int, overflows: dict[int, Array]) -> Verdict:
    """One tube's verdict, when its neighbours may overflow their contracts by so much."""
    with np.errstate(all="ignore"):
        if tubes(k).gain is not None and not network.models[k].is_ideal:
            dynamics = _dynamics(network, tubes, k, overflows)
            return check_law(dynamics, tubes(k), network.min_robustness)
        tube = full_tube(network, tubes, k)
        verdict = check(_dynamics(network, tubes, k, overflows), tube, network.min_robustness)[0]
        if tube.gain is None:
            return verdict
        wanted, stored = (
            stacked(t.sections) for t in (tube.outline(network.models[k].n), tubes(k))
        )
        if wanted.shape == stored.shape and np.allclose(
            stored, wanted, 1e-9, 1e-12 * np.abs(wanted[..., 1:]).max(axis=(0, 2))[:, None]
        ):
            return verdict
    return replace(verdict, faults=(*verdict.faults, "its boxes are not those of its linear law"))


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
        for k, model in enumerate(network.models):
            if not grown.keys().isdisjoint(model.sources):
                verdicts[k] = check_one(network, tubes, k, assumed)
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
        cost = nominal_cost(network, [(tubes(k), v.leeway) for k, v in enumerate(verdicts)])
    forgiven = max(*(score.forgiven for score in found), *(v.forgiven for v in verdicts))
    return Guarantee(tuple(found), cost, forgiven)
