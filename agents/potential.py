"""The potential V and its subgradient, and the offers from which the contracts start.

V is the least sum of slacks in a subsystem's constraints (`common.tubes.constraints`), with its own
and its neighbours' contracts pinned. The reduced costs of those pinned columns are a subgradient.
Every function here takes agents of one likeness, and has an entry for each.
"""

import hashlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from agents.agent import Agent
from agents.batching.cohort import rows_of, solved, stacked_programs
from common import tuning
from common.arrays import Array
from common.optimization.program import Solution
from common.optimization.solvers import highs
from common.protocol.messages import Offer, PackedBasis, Subgradient, View
from common.tubes.local import LocalObjective, TubeApproximation
from common.tubes.pattern import Pattern
from common.tubes.program import LocalProgram


def evaluate(
    agents: Sequence[Agent],
    approximation: TubeApproximation,
    margin: float,
    views: Sequence[View],
    spare: float = 0.0,
) -> list[Subgradient]:
    """Each one's potential, and its subgradient from the duals."""
    subgradients, everyone = [Subgradient(0.0, None)] * len(agents), range(len(agents))
    for members, tubes, found in _solve(agents, everyone, approximation, margin, views, spare):
        x, pattern = np.array([solution.x for solution in found]), tubes.pattern
        duals, short = np.zeros((len(x), pattern.level)), []
        for row, settled in enumerate(tubes.settled(x, margin).tolist()):
            if settled:
                k = members[row]
                agents[k].settled = _key(spare, *views[k][1:]), tubes.point(found[row].x)
            else:
                duals[row] = found[row].column_duals[: pattern.level]
                short.append(row)
        if short:
            contracts = np.array([views[k].neighbour_contracts for k in members])
            theirs = tubes.assumption.pull_back(duals[:, pattern.assumed], contracts)
            gradients = np.concatenate([duals[:, : pattern.own], *theirs], axis=1)
            for row in short:
                worst = _largest_slack(pattern, x[row])
                subgradients[members[row]] = Subgradient(found[row].value, gradients[row], worst)
    return subgradients


def _largest_slack(pattern: Pattern, x: Array) -> tuple[int, int, float]:
    at = (slacks := x[pattern.slacks]).argmax()
    return int(pattern.slack_kind[at]), int(pattern.slack_step[at]), float(slacks[at])


def solutions(
    agents: Sequence[Agent],
    approximation: TubeApproximation,
    margin: float,
    views: Sequence[View],
    given: Sequence[Array | None],
    spare: float,
) -> list[Array]:
    """For each, the point that is given, or else the solution of its potential."""
    x = {k: point for k, point in enumerate(given) if point is not None}
    others = [k for k in range(len(agents)) if k not in x]
    for members, tubes, found in _solve(agents, others, approximation, margin, views, spare):
        x |= {k: tubes.point(solution.x) for k, solution in zip(members, found, strict=True)}
    x |= {k: known[1] for k in others if k not in x and (known := agents[k].settled)}
    return [x[k] for k in range(len(agents))]


def _solve(
    agents: Sequence[Agent],
    among: Sequence[int],
    approximation: TubeApproximation,
    margin: float,
    views: Sequence[View],
    spare: float,
) -> Iterator[tuple[list[int], LocalProgram, list[Solution]]]:
    """Solve, group by group, for those that hold no solution for these contracts."""
    asked = {}
    for k in among:
        agent, (choice, *contracts) = agents[k], views[k]
        agent.turn_to(choice, approximation)
        if not agent.settled or agent.settled[0] != _key(spare, *contracts):
            asked[k] = choice
    own, theirs = [view.parameters for view in views], [view.neighbour_contracts for view in views]
    for members, tubes in stacked_programs(agents, asked, approximation):
        programs = tubes.potential(rows_of(own, members), rows_of(theirs, members), margin, spare)
        yield members, tubes, solved([agents[k] for k in members], programs)


def _key(spare: float, parameters: Array, neighbour_contracts: Array) -> bytes:
    contracts = repr(spare).encode() + parameters.tobytes() + neighbour_contracts.tobytes()
    return hashlib.sha256(contracts).digest()


class OfferTerms(NamedTuple):
    """What one subsystem's offer is made under."""

    view: View
    anchored: bool
    """Whether to keep its contract's centres, on which the neighbours have planned."""
    basis: PackedBasis | None = None
    """That of a like subsystem, to start from."""


def offer(
    agents: Sequence[Agent],
    approximation: TubeApproximation,
    objective: LocalObjective,
    terms: Sequence[OfferTerms],
    lend_basis: bool,
) -> list[Offer]:
    """For each, the tube with the most room under its logic, and its contract."""
    offers: dict[int, Offer] = {}
    choices = {k: own.view.choice for k, own in enumerate(terms)}
    for members, tubes in stacked_programs(agents, choices, approximation):
        pattern, programs, margin = tubes.pattern, tubes.with_objective(objective), objective.margin
        theirs = np.array([terms[k].view.neighbour_contracts for k in members])
        programs.pin(pattern.assumed, tubes.assumption.ports(theirs))
        programs.cost[:, pattern.sizes] = tuning.OFFERED_SIZE_PRICE
        centers = slice(pattern.centers.size)
        for row, k in enumerate(members):
            if terms[k].anchored:
                programs.one(row).pin(centers, terms[k].view.parameters[centers])
            lent, shape = terms[k].basis, (pattern.width, pattern.height)
            if agents[k].basis is None and lent and tuple(map(len, lent)) == shape:
                agents[k].basis = highs.unpack(lent)
        found = solved([agents[k] for k in members], programs)
        x = np.array([solution.x for solution in found])
        breach, level = x[:, pattern.slacks].max(axis=1, initial=0), x[:, pattern.level]
        levels = np.where(breach <= margin, level, np.minimum(level, 0) - breach).tolist()
        parameters, settled = tubes.tightest(x, margin), tubes.settled(x, margin)
        for row, k in enumerate(members):
            agents[k].settled = None
            if levels[row] >= 0 and settled[row] and not theirs.size:  # nobody can upset this tube
                key = _key(0.0, parameters[row], theirs[row])
                agents[k].settled = key, tubes.point(found[row].x)
            basis = highs.pack(found[row].basis) if lend_basis else None
            offers[k] = Offer(basis, parameters[row], levels[row])
    return [offers[k] for k in choices]
