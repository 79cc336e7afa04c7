"""Designing the linear laws of a group.

At first they are made to fill the bands of the limits and formulas as little as they can. That
ignores where the centres must go, so a joint program's duals then say what each width really costs.
A signal that neighbours see also bears the cost of what it does to their widths.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from agents.laws.bands import bands, fullness_of, overfill, without_pinned
from agents.laws.gain_design import GainDesign
from agents.laws.group import Group
from agents.laws.joint_design import JointDesign
from agents.laws.law_model import Term, total
from agents.laws.regulators import regulator
from agents.laws.view_design import lowered_gains
from agents.laws.widths import LinearLaws, laws_of
from common import tuning
from common.arrays import Array
from common.stl.tree import Logic
from common.tubes.law import Law
from common.tubes.linear import LinearAssumption
from common.tubes.local import Envelope, LocalProblem


def _rooms(group: Group, spare: float) -> list[Array]:
    logic: Sequence[Logic | None] = group.logic or [None] * len(group.problems)
    return [bands(own, spare, leaves)[0] for own, leaves in zip(group.problems, logic, strict=True)]


def _laws(group: Group, gains: Sequence[Law], envelopes: Sequence[Envelope] = ()) -> LinearLaws:
    return laws_of(group, list(map(without_pinned, group.problems, gains)), envelopes)


def _fullness(laws: LinearLaws, rooms: Sequence[Array]) -> Array:
    return np.array([(w / room).max() for w, room in zip(laws.widths, rooms, strict=True)])


def _score(laws: LinearLaws, rooms: Sequence[Array]) -> float:
    return float(np.linalg.norm(_fullness(laws, rooms), tuning.SHARP))


def _redesigned(
    group: Group, laws: LinearLaws, terms: Sequence[list[Term]], iterations: int
) -> LinearLaws:
    """Each subsystem lowers its own terms, and what its widths cost its neighbours."""
    if group.views:
        served, own = {k: terms[k] for k in group.view}, {k: k for k in group.view}
        found = lowered_gains(group, laws, served, own, iterations)
        return laws if found == list(laws.gains) else _laws(group, found, laws.envelopes)
    pairs = zip(group.problems, laws.gains, strict=True)
    assumptions = [LinearAssumption(problem, group.tubes, [law]) for problem, law in pairs]
    designs = list(map(GainDesign, assumptions, laws.radii, laws.widths))
    gains = _together(group, laws, designs, terms, iterations)
    gains = gains or _one_by_one(group, laws, designs, terms)
    changes = enumerate(zip(gains, laws.gains, strict=True))
    chosen = [old if new is None or k in group.kept else new for k, (new, old) in changes]
    return laws if chosen == list(laws.gains) else _laws(group, chosen, laws.envelopes)


def _together(
    group: Group,
    laws: LinearLaws,
    designs: list[GainDesign],
    terms: Sequence[list[Term]],
    iterations: int,
) -> list[Law | None] | None:
    """One descent, if nearly all that is at stake lies with a few subsystems and all they hear.

    It does not pay where general tubes can serve them.
    """
    stakes = np.array([total(own, w)[0] for own, w in zip(terms, laws.widths, strict=True)])
    few = set[int]()
    for k in np.argsort(-stakes).tolist():
        heard = few | {k}
        while len(heard) <= tuning.JOINT_DESIGN and (
            more := {j for i in heard for j in group.sources[i]} - heard
        ):
            heard |= more
        few = heard if len(heard) <= tuning.JOINT_DESIGN else few
    some = sorted(few)
    is_served = all(group.problems[k].model.is_ideal for k in some)
    if is_served or laws.unbounded or stakes[some].sum() < tuning.JOINT_SHARE * stakes.sum():
        return None
    sources = [[some.index(j) for j in group.sources[k]] for k in some]
    joint = JointDesign([designs[k] for k in some], sources)
    if (found := joint.minimized([terms[k] for k in some], iterations)) is None:
        return None
    return [found[some.index(k)] if k in few else None for k in range(len(designs))]


def _one_by_one(
    group: Group, laws: LinearLaws, designs: list[GainDesign], terms: Sequence[list[Term]]
) -> list[Law | None]:
    seen, borne = [problem.model.seen for problem in group.problems], list(terms)
    responses = [design.model.respond(design.model.parameters) for design in designs]
    for _ in range(tuning.PRICE_HOPS if any(map(len, group.sources)) else 0):
        prices = [np.zeros(widths.shape[1]) for widths in laws.widths]
        for sources, design, response, own in zip(
            group.sources, designs, responses, borne, strict=True
        ):
            slope = total(own, design.widths(response, design.model.radii))[1]
            theirs, start = np.tensordot(slope, design.per_size(response), 2), 0
            for j in sources:
                prices[j][seen[j]] += theirs[start : (start := start + len(seen[j]))]
        borne = [
            [*own, _priced(np.nan_to_num(price) / len(widths), widths, 4)]
            for own, price, widths in zip(terms, prices, laws.widths, strict=True)
        ]
    stakes = [sum(term.at(w)[0] for term in own) for w, own in zip(laws.widths, borne, strict=True)]
    gains: list[Law | None] = []
    for design, stake, own in zip(designs, stakes, borne, strict=True):
        group.check_time()
        gains.append(design.minimized(own) if stake > 1e-6 * max(stakes) else None)
    return gains


def _priced(prices: Array, widths: Array, power: int) -> Term:
    """A term with these prices at these widths. Its power keeps the next gain near this one."""
    reference = widths + 0.05 * widths.max(axis=0) + 1e-12
    return Term(prices * reference / power, reference, power)


def _regulators(group: Group, rooms: Sequence[Array]) -> LinearLaws:
    """Of regulators with a few weights on the inputs, those whose tubes fill the bands least."""
    found: list[LinearLaws] = []
    for input_weight in tuning.INPUT_WEIGHTS:
        gains = []
        for problem, room in zip(group.problems, rooms, strict=True):
            tightest = room.min(axis=0)
            loose = 10 * max(tightest[np.isfinite(tightest)].max(initial=0), 0.1)
            weights = np.minimum(tightest, loose) ** -2.0
            weights[problem.model.n : len(problem.scale)] *= input_weight
            gains.append(regulator(problem, weights))
        found.append(_laws(group, gains))
        if _fullness(found[-1], rooms).max() <= tuning.ROOMY and not found[-1].unbounded:
            break
    return min(found, key=lambda laws: (bool(laws.unbounded), _score(laws, rooms)))


def _designed(group: Group, spare: float, may_give_up: bool = False) -> LinearLaws:
    """The best regulators, redesigned until their tubes leave room in every band."""
    rooms = _rooms(group, spare)
    laws = _regulators(group, rooms)
    if may_give_up and is_overwhelmed(group.problems, laws):
        return laws
    for _ in range(tuning.REDESIGNS):  # where the couplings amplify, all widths must shrink
        if laws.unbounded:
            terms = [[Term(1.0, w.max(axis=0) + 1e-12, 2)] for w in laws.widths]
            laws = _redesigned(group, laws, terms, tuning.FIRST_ITERATIONS)
    best = laws
    for _ in range(tuning.REDESIGNS):
        if (fullest := _fullness(laws, rooms).max()) <= tuning.ROOMY or laws.unbounded:
            break
        terms = [[Term(1.0, room * fullest, tuning.SHARP)] for room in rooms]
        laws, before = _redesigned(group, laws, terms, tuning.FIRST_ITERATIONS), _score(best, rooms)
        best = laws if _score(laws, rooms) < before and not laws.unbounded else best
        is_full = _fullness(best, rooms).max() >= tuning.NEARLY_FULL
        wanted = tuning.WORTH_WHEN_FULL if is_full else tuning.WORTH_REDESIGNING
        if _score(best, rooms) > (1 - wanted) * before:
            break
    return best


def is_overwhelmed(problems: Sequence[LocalProblem], laws: LinearLaws) -> bool:
    """Whether the contracts widen some tube so much that no redesign is likely to do."""
    whole, own = (fullness_of(problems, widths) for widths in (laws.widths, laws.own_widths))
    return bool((whole > np.maximum(tuning.WIDENED * own, tuning.OVERWHELMED)).any())


def first_laws(group: Group, limits_only: bool, may_give_up: bool = False) -> LinearLaws:
    """Laws for the bands of the limits, and of the formulas too unless `limits_only`.

    It `may_give_up` where views are there to take over.
    """
    laws = _designed(group, -np.inf if limits_only else 0.0, may_give_up)
    if limits_only or laws.unbounded:
        return laws
    if _fullness(laws, _rooms(group, 0.0)).max() <= tuning.HOPELESS:
        return laws
    if may_give_up and is_overwhelmed(group.problems, laws):
        return laws
    # Gains that chase such a band ruin the others, so it is widened to what can be had.
    plain = _regulators(group, _rooms(group, -np.inf))
    spare = -min(overfill(group.problems, some.widths) for some in (laws, plain))
    rooms, rival = _rooms(group, spare), _designed(group, spare)
    return laws if rival.unbounded else min(laws, rival, key=lambda some: _score(some, rooms))


def laws_for_prices(
    group: Group, laws: LinearLaws, prices: Sequence[Array], spare: float | None, caution: int
) -> LinearLaws:
    """Laws whose widths cost less at these prices, and still fit in the bands.

    The bands keep `spare` robustness; with None, as much as the present widths allow. A higher
    `caution` keeps the new laws nearer to the present ones.
    """
    terms = _priced_terms(group, laws, dict(enumerate(prices)), spare, caution)
    return _redesigned(group, laws, list(terms.values()), tuning.PRICED_ITERATIONS)


def patch_for_prices(
    group: Group,
    laws: LinearLaws,
    prices: Mapping[int, Array],
    cohorts: Mapping[int, int],
    spare: float | None,
    caution: int,
) -> list[Law]:
    """The same in a patch, for the places that have prices. Only those in `cohorts` may move."""
    terms = _priced_terms(group, laws, prices, spare, caution)
    gains = lowered_gains(group, laws, terms, cohorts, tuning.PRICED_ITERATIONS)
    return list(map(without_pinned, group.problems, gains))


def _priced_terms(
    group: Group, laws: LinearLaws, prices: Mapping[int, Array], spare: float | None, caution: int
) -> dict[int, list[Term]]:
    rooms = _rooms(group, -overfill(group.problems, laws.widths) if spare is None else spare)
    rooms = list(map(np.maximum, rooms, laws.widths))
    # Idle subsystems are left out of the count, or else they would weaken the others' bands.
    fullness = _fullness(laws, rooms)
    paid = {k: float((price * laws.widths[k]).sum()) for k, price in prices.items()}
    least = tuning.DEAR * sum(paid.values())
    busy = max(sum(paid[k] >= least or fullness[k] > tuning.IDLE for k in prices), 1)
    return {
        k: [
            _priced(price, laws.widths[k], 2 + 2 * caution),
            Term(tuning.SLOPE / (busy * len(rooms[k])), rooms[k], 4),
            Term(tuning.WALL / (busy * len(rooms[k])), rooms[k], 4 * tuning.SHARP),
        ]
        for k, price in prices.items()
    }
