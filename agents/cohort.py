"""The requests that like agents answer together: those of every round.

Their programs are assembled and read in one pass, and each is solved by itself from its agent's
own basis. An answer is the same to the last bit whoever else is in the cohort.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agents.agent import Agent
from agents.certify import certify
from agents.stacking import stack
from common.arrays import Array
from common.messages import Aim, Candidate, Choice, Offer, Piece, Slope, Style
from common.program import Solution
from common.solvers import highs
from common.tubes.assumption import Assumption
from common.tubes.local import TubeProgram

_THRIFT = 0.01
"""What an offer pays for each unit of its contract's size, against 1 for each unit of level."""
_SETTLED = Slope(0.0, None)


class _Bid(NamedTuple):
    """One candidate's outcome."""

    level: float
    choice: Choice
    seat: tuple[TubeProgram, int] | None
    solution: Solution
    parameters: Array
    settled: bool


class Cohort:
    """Agents of one likeness. A request's arguments and answers have an entry for each."""

    def __init__(self, agents: Sequence[Agent]) -> None:
        self.agents = agents

    def _programs(
        self, choices: Mapping[int, Choice], style: Style
    ) -> Iterator[tuple[list[int], TubeProgram]]:
        """Some of the agents in groups, each with its stacked programs. Those are built once."""
        groups: dict[Choice | TubeProgram, list[int]] = {}
        for k, choice in choices.items():
            agent = self.agents[k]
            agent.turn_to(choice, style)
            groups.setdefault(agent.seat[0] if agent.seat else choice, []).append(k)
        for held, members in groups.items():
            agents = [self.agents[k] for k in members]
            if isinstance(held, Choice):
                brief = stack([agent.brief for agent in agents])
                tubes = TubeProgram(brief, held, style, Assumption(brief, style))
                for row, agent in enumerate(agents):
                    agent.seat = tubes, row
            else:
                rows, tubes = [agent.seat[1] for agent in agents if agent.seat], held
                if rows != list(range(len(held.brief.scale))):
                    tubes = held.among(rows, stack([agent.brief for agent in agents]))
            yield members, tubes

    def offer(
        self,
        style: Style,
        margin: float,
        room: float,
        teach: bool,
        candidates: Sequence[tuple[Candidate, ...]],
        shares: Sequence[tuple[tuple[int, int], ...]],
        heard: Sequence[Array],
        anchors: Sequence[Array | None],
    ) -> list[Offer]:
        """The first candidate whose tube has room, or else the one that comes nearest.

        A level past `room` gains nothing. With an anchor, the tube also keeps near the centres
        offered before, on which the neighbours have planned. With `teach`, the basis comes back.
        """
        best: dict[int, _Bid] = {}
        for rank in range(max(map(len, candidates))):
            choices = {
                k: Choice(listed[rank].leaves, shares[k])
                for k, listed in enumerate(candidates)
                if rank < len(listed) and (k not in best or best[k].level < 0)
            }
            for members, tubes in self._programs(choices, style):
                for k in members:
                    _lend(self.agents[k], candidates[k][rank], tubes)
                bids = self._bids(
                    members, tubes, Aim(margin, ceiling=room, penalty=10), heard, anchors
                )
                for k, bid in zip(members, bids, strict=True):
                    if k not in best or bid.level > best[k].level:
                        best[k] = bid
        offers = []
        for k, agent in enumerate(self.agents):
            level, choice, seat, solution, parameters, settled = best[k]
            agent.turn_to(choice, style)
            agent.seat, agent.basis, agent.settled = seat, solution.basis, None
            if level >= 0 and settled and not heard[k].size:  # no neighbour can upset this tube
                agent.settled = _key(parameters, heard[k]), solution.x
            candidate = Candidate(choice.leaves, highs.pack(solution.basis) if teach else None)
            offers.append(Offer(candidate, parameters, level))
        return offers

    def _bids(
        self,
        members: list[int],
        tubes: TubeProgram,
        aim: Aim,
        heard: Sequence[Array],
        anchors: Sequence[Array | None],
    ) -> Iterator[_Bid]:
        pattern, stacked = tubes.pattern, tubes.aimed(aim)
        stacked.pin(pattern.assumed, tubes.assumption.ports(_rows(heard, members)))
        stacked.cost[:, pattern.sizes] = _THRIFT
        solutions, centers = [], slice(pattern.centers.size)
        for k, program in zip(members, stacked.unstacked(), strict=True):
            if (anchor := anchors[k]) is not None:
                program.pin(centers, anchor[centers])
            solutions.append(self.agents[k].solve(program))
        x = np.array([solution.x for solution in solutions])
        breach, level = x[:, pattern.slacks].max(axis=1, initial=0), x[:, pattern.level]
        return map(
            _Bid,
            np.where(breach <= aim.margin, level, np.minimum(level, 0) - breach).tolist(),
            [tubes.choice] * len(members),
            [self.agents[k].seat for k in members],
            solutions,
            tubes.tightest(x, aim.margin),
            tubes.settled(x, aim.margin).tolist(),
        )

    def evaluate(
        self,
        style: Style,
        margin: float,
        choices: Sequence[Choice],
        parameters: Sequence[Array],
        heard: Sequence[Array],
    ) -> list[Slope]:
        """The potential at these contracts, and its subgradient from the duals."""
        slopes = [_SETTLED] * len(self.agents)
        solved = self._potentials(range(len(slopes)), style, margin, choices, parameters, heard)
        for members, tubes, solutions in solved:
            x, pattern = np.array([solution.x for solution in solutions]), tubes.pattern
            duals, short = np.zeros((len(x), pattern.level)), []
            for row, settled in enumerate(tubes.settled(x, margin).tolist()):
                if settled:
                    k = members[row]
                    self.agents[k].settled = _key(parameters[k], heard[k]), solutions[row].x
                else:
                    duals[row] = solutions[row].column_duals[: pattern.level]
                    short.append(row)
            if short:
                theirs = tubes.assumption.pull_back(duals[:, pattern.assumed])
                gradients = np.concatenate([duals[:, : pattern.own], *theirs], axis=1)
                slacks = x[:, pattern.slacks]
                worst = slacks.argmax(axis=1)
                figures = pattern.slack_kind[worst], pattern.slack_step[worst], slacks.max(axis=1)
                worsts = list(zip(*(figure.tolist() for figure in figures), strict=True))
                for row in short:
                    slopes[members[row]] = Slope(solutions[row].value, gradients[row], worsts[row])
        return slopes

    def _potentials(
        self,
        among: Sequence[int],
        style: Style,
        margin: float,
        choices: Sequence[Choice],
        parameters: Sequence[Array],
        heard: Sequence[Array],
    ) -> Iterator[tuple[list[int], TubeProgram, list[Solution]]]:
        """Solve, group by group, for those that hold no solution for these contracts."""
        asked = {}
        for k in among:
            agent = self.agents[k]
            agent.turn_to(choices[k], style)
            if not agent.settled or agent.settled[0] != _key(parameters[k], heard[k]):
                asked[k] = choices[k]
        for members, tubes in self._programs(asked, style):
            programs = tubes.potential(_rows(parameters, members), _rows(heard, members), margin)
            pairs = zip(members, programs.unstacked(), strict=True)
            yield members, tubes, [self.agents[k].solve(program) for k, program in pairs]

    def certify(
        self,
        style: Style,
        margin: float,
        choices: Sequence[Choice],
        parameters: Sequence[Array],
        heard: Sequence[Array],
        points: Sequence[Array | None],
    ) -> list[Piece]:
        """Each one's part of the result: from a joint solution, or else from its potential's."""
        x = {k: point for k, point in enumerate(points) if point is not None}
        others = [k for k in range(len(points)) if k not in x]
        solved = self._potentials(others, style, margin, choices, parameters, heard)
        for members, _, solutions in solved:
            x |= {k: solution.x for k, solution in zip(members, solutions, strict=True)}
        x |= {k: known[1] for k in others if k not in x and (known := self.agents[k].settled)}
        pieces: dict[int, Piece] = {}
        for members, tubes in self._programs(dict(enumerate(choices)), style):
            briefs = [self.agents[k].brief for k in members]
            numbers = _rows(x, members), _rows(parameters, members), _rows(heard, members)
            pieces |= zip(members, certify(tubes, briefs, *numbers), strict=True)
        return [pieces[k] for k in range(len(points))]


def _lend(agent: Agent, candidate: Candidate, tubes: TubeProgram) -> None:
    """Give an agent without a basis the candidate's, if that fits."""
    packed, shape = candidate.basis, (tubes.pattern.width, tubes.pattern.height)
    if agent.basis is None and packed and tuple(map(len, packed)) == shape:
        agent.basis = highs.unpack(packed)


def _key(parameters: Array, heard: Array) -> bytes:
    return parameters.tobytes() + heard.tobytes()


def _rows(vectors: Sequence[Array] | Mapping[int, Array], members: list[int]) -> Array:
    return np.array([vectors[k] for k in members])
