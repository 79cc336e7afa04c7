"""All that the coordinator can ask of agents.

A `Request[Own, Reply]` holds what is the same for every subsystem. Each subsystem that is asked
gets an `Own` beside it, and gives a `Reply`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

from agents import certify, logic, potential
from agents.agent import Agent
from agents.batching.cohort import cohorts
from common.arrays import Array
from common.errors import TubepactError
from common.optimization.program import Allowance
from common.protocol.messages import LocalCertificate, Offer, Subgradient, View
from common.results.findings import Finding
from common.stl.tree import Logic
from common.tubes.local import (
    BlockSolution,
    BlockTerms,
    LocalChoice,
    LocalObjective,
    TubeApproximation,
)

if TYPE_CHECKING:
    from common.optimization.block import Block, Correction, Linearization, Prediction

Own = TypeVar("Own")
Reply = TypeVar("Reply")


class Request(ABC, Generic[Own, Reply]):
    """One question for many agents."""

    batched: ClassVar[bool] = True
    """Whether like agents answer it in one pass. Otherwise each is served alone."""

    @abstractmethod
    def serve(self, agents: Sequence[Agent], own: Sequence[Own]) -> list[Reply]:
        """Each agent's reply."""


def replies(
    request: Request[Own, Reply],
    agents: Sequence[Agent] | Mapping[int, Agent],
    own: Mapping[int, Own],
) -> Iterator[dict[int, Reply]]:
    """Of the agents that have an `own`, a cohort at a time. An error names its subsystem."""
    for group in cohorts(agents, own) if request.batched else ([k] for k in own):
        some = [agents[k] for k in group]
        try:
            found = request.serve(some, [own[k] for k in group])
        except TubepactError as error:
            raise some[0].blamed(error) from None
        yield dict(zip(group, found, strict=True))


class _Alone(Request[Own, Reply]):
    batched = False

    def serve(self, agents: Sequence[Agent], own: Sequence[Own]) -> list[Reply]:
        return list(map(self.answer, agents, own))

    @abstractmethod
    def answer(self, agent: Agent, own: Own) -> Reply: ...


@dataclass(frozen=True)
class Evaluate(Request[View, Subgradient]):
    """The potential at these contracts, and its subgradient."""

    approximation: TubeApproximation
    margin: float
    spare: float = 0.0
    """The robustness to keep beyond `min_robustness`."""

    def serve(self, agents: Sequence[Agent], own: Sequence[View]) -> list[Subgradient]:
        return potential.evaluate(agents, self.approximation, self.margin, own, self.spare)


@dataclass(frozen=True)
class MakeOffer(Request[potential.OfferTerms, Offer]):
    """A tube and its tightest contract, under a candidate logic."""

    approximation: TubeApproximation
    margin: float
    room: float
    """The level past which an offer gains nothing."""
    lend_basis: bool = False
    unit: float | None = None
    """The robustness that a level stands for; see `LocalObjective`."""

    def serve(self, agents: Sequence[Agent], own: Sequence[potential.OfferTerms]) -> list[Offer]:
        objective = LocalObjective(self.margin, ceiling=self.room, unit=self.unit, penalty=10)
        return potential.offer(agents, self.approximation, objective, own, self.lend_basis)


@dataclass(frozen=True)
class Certify(Request[tuple[View, Array | None], LocalCertificate]):
    """A checked tube: from this point of a joint solution, or else from the potential's."""

    approximation: TubeApproximation
    margin: float
    spare: float = 0.0

    def serve(
        self, agents: Sequence[Agent], own: Sequence[tuple[View, Array | None]]
    ) -> list[LocalCertificate]:
        views, points = [view for view, _ in own], [point for _, point in own]
        x = potential.solutions(agents, self.approximation, self.margin, views, points, self.spare)
        return certify.certify_all(agents, self.approximation, views, x)


@dataclass(frozen=True)
class PlanOf(Request[View, Array]):
    """The point of its potential; see `BlockSolution`."""

    approximation: TubeApproximation
    margin: float
    spare: float

    def serve(self, agents: Sequence[Agent], own: Sequence[View]) -> list[Array]:
        given = [None] * len(own)
        return potential.solutions(agents, self.approximation, self.margin, own, given, self.spare)


@dataclass(frozen=True)
class PricesOf(_Alone[View, tuple[float, BlockSolution]]):
    """Its potential, and what the duals of that put on its widths and its predicates."""

    approximation: TubeApproximation
    margin: float

    def answer(self, agent: Agent, own: View) -> tuple[float, BlockSolution]:
        local = agent.program(own.choice, self.approximation)
        found = agent.solve(local.potential(own.parameters, own.neighbour_contracts, self.margin))
        block = local.block_solution(found.x, found.row_duals, self.margin)
        return found.value, block._replace(breach=0.0)


@dataclass(frozen=True)
class ChooseLogic(_Alone[tuple[View, LocalObjective], Logic]):
    """The best logic against these contracts that is not barred. The present one wins a tie."""

    approximation: TubeApproximation
    allowance: Allowance
    gap: float
    barred: tuple[Logic, ...] = ()
    dive_from: float = math.inf
    """With more branches than this, any logic with some room that a dive finds will do."""
    bare_from: float = math.inf
    """A general tube with more entries than this is left out of the search."""

    def answer(self, agent: Agent, own: tuple[View, LocalObjective]) -> Logic:
        model, tubes = agent.problem.model, self.approximation
        tree = model.formula and model.formula.tree
        if not tree or not tree.choices:
            return tree.leaves if tree else ()
        if model.tube_entries > self.bare_from and not tubes.linear:
            tubes = TubeApproximation(spread="none")
        search = logic.Search(agent, tubes, *own, self.allowance)
        found = search.by_diving() if search.tree.choices > self.dive_from else None
        return found or search.by_solver(self.gap, self.barred)


@dataclass(frozen=True)
class ExchangeBranches(ChooseLogic):
    """A better logic than the present one, from making its choices again a few at a time."""

    def answer(self, agent: Agent, own: tuple[View, LocalObjective]) -> Logic:
        return logic.Search(agent, self.approximation, *own, self.allowance).by_exchanges()


@dataclass(frozen=True)
class BestShares(_Alone[View, Array]):
    """The most that it can give to each predicate that spans subsystems, by step."""

    approximation: TubeApproximation
    objective: LocalObjective

    def answer(self, agent: Agent, own: View) -> Array:
        return logic.best_shares(agent, self.approximation, own, self.objective)


@dataclass(frozen=True)
class UncoupledTube(_Alone[None, list[Array]]):
    """The generators of the narrowest tube within the limits when couplings are ignored."""

    approximation: TubeApproximation

    def answer(self, agent: Agent, own: None) -> list[Array]:
        tubes = agent.program(LocalChoice(), self.approximation)
        program = tubes.with_objective(LocalObjective(margin=0))
        program.pin(tubes.pattern.assumed, tubes.assumption.affine()[0])
        program.cost[tubes.pattern.sizes] = 1
        seen, scale = agent.problem.model.seen, agent.problem.scale[:, None]
        return [(s * scale)[seen, 1:] for s in tubes.sections(agent.solve(program).x)[:-1]]


@dataclass(frozen=True)
class Breaches(_Alone[tuple[View, Array], list[Finding]]):
    """The hard limits that this point of a joint solution leaves."""

    approximation: TubeApproximation
    tolerance: float

    def answer(self, agent: Agent, own: tuple[View, Array]) -> list[Finding]:
        view, x = own
        tubes = agent.program(view.choice, self.approximation)
        return certify.breaches(tubes, view, x, self.tolerance)


@dataclass(frozen=True)
class _OnBlock:
    """A stage of Newton rounds. A reply of None says that the block was lost, or is singular."""

    token: int
    """Tells one solve's blocks from another's."""

    def block(self, agent: Agent) -> "Block | None":
        return agent.newton[2] if agent.newton and agent.newton[0] == self.token else None


@dataclass(frozen=True)
class OpenBlock(_OnBlock, _Alone[BlockTerms, None]):
    approximation: TubeApproximation

    def answer(self, agent: Agent, own: BlockTerms) -> None:
        from common.optimization.block import Block

        tubes = agent.program(own.choice, self.approximation)
        program, pattern = tubes.as_block(own.objective, own.promise, own.laws), tubes.pattern
        agent.newton = self.token, tubes, Block(program, pattern.level + 1, pattern.slacks)


@dataclass(frozen=True)
class Linearize(_OnBlock, _Alone[None, "Linearization | None"]):
    lengths: tuple[float, float]
    barrier: float

    def answer(self, agent: Agent, own: None) -> "Linearization | None":
        block = self.block(agent)
        return block.linearize(self.lengths, self.barrier) if block else None


@dataclass(frozen=True)
class Predict(_OnBlock, _Alone[Array, "Prediction | None"]):
    def answer(self, agent: Agent, own: Array) -> "Prediction | None":
        block = self.block(agent)
        return block.predict(own) if block else None


@dataclass(frozen=True)
class Correct(_OnBlock, _Alone[Array, "Correction | None"]):
    target: float

    def answer(self, agent: Agent, own: Array) -> "Correction | None":
        block = self.block(agent)
        return block.correct(own, self.target) if block else None


@dataclass(frozen=True)
class CloseBlock(_OnBlock, _Alone[None, BlockSolution | None]):
    margin: float

    def answer(self, agent: Agent, own: None) -> BlockSolution | None:
        if agent.newton is None or agent.newton[0] != self.token:
            return None
        (_, tubes, block), agent.newton = agent.newton, None
        return tubes.block_solution(block.point, block.y, self.margin)
