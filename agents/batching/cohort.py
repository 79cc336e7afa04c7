"""A cohort is agents of one likeness, whose programs are assembled and read in one pass.

Each program is still solved by itself, from its agent's own basis. An answer is the same to the
last bit whoever else is in the cohort. In a shard, whose cohorts never change, they share bases.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from agents.agent import Agent
from agents.batching.stacking import stack
from common.arrays import Array
from common.optimization.bunching import solve_all
from common.optimization.program import Program, Solution
from common.tubes.linear import assumption_of
from common.tubes.local import LocalChoice, TubeApproximation
from common.tubes.program import LocalProgram

_ENTRIES = 30_000
"""The most in the tubes of one cohort, which keeps its work well within a host's slice of time."""
_COLD = 16
"""By this a cohort is smaller on a solver that starts from no basis."""


def stacked_programs(
    agents: Sequence[Agent], choices: Mapping[int, LocalChoice], approximation: TubeApproximation
) -> Iterator[tuple[list[int], LocalProgram]]:
    """Some of the agents in groups, each with its stacked programs. Those are built once."""
    groups: dict[tuple[LocalChoice | LocalProgram, int], list[int]] = {}
    for k, choice in choices.items():
        agent = agents[k]
        agent.turn_to(choice, approximation)
        apart = k * approximation.linear  # each has a gain of its own
        groups.setdefault((agent.stacked[0] if agent.stacked else choice, apart), []).append(k)
    for (held, _), members in groups.items():
        some = [agents[k] for k in members]
        if isinstance(held, LocalChoice):
            problems, own = [agent.problem for agent in some], held.tubes(approximation)
            alone = assumption_of(problems[0], own, held) if own.linear else None
            tubes = LocalProgram(stack(problems), held, approximation, alone)
            for row, agent in enumerate(some):
                agent.stacked = tubes, row
        else:
            rows, tubes = [agent.stacked[1] for agent in some if agent.stacked], held
            if rows != list(range(len(held.problem.scale))):
                tubes = held.among(rows, stack([agent.problem for agent in some]))
        yield members, tubes


def solved(agents: Sequence[Agent], programs: Program) -> list[Solution]:
    """Each one's solution of its own among the stacked programs."""
    if not agents[0].bunched:
        return [agent.solve(programs.one(k)) for k, agent in enumerate(agents)]

    def solve(k: int, basis: Any) -> Solution:
        agents[k].basis = basis or agents[k].basis
        return agents[k].solve(programs.one(k))

    found = solve_all(programs, solve)
    for agent, solution in zip(agents, found, strict=True):
        agent.basis = solution.basis
    return found


def rows_of(vectors: Sequence[Array], members: list[int]) -> Array:
    """Some of the vectors, stacked."""
    return np.array([vectors[k] for k in members])


def cohorts(agents: Sequence[Agent] | Mapping[int, Agent], among: Iterable[int]) -> list[list[int]]:
    """Some of the agents in cohorts, none of which takes long."""
    alike: dict[Hashable, list[int]] = {}
    for k in among:
        alike.setdefault(agents[k].likeness, []).append(k)
    found = []
    for members in alike.values():
        first = agents[members[0]]
        entries = first.problem.model.tube_entries * (1 if first.solver == "highs" else _COLD)
        size = max(1, _ENTRIES // entries)
        found += [members[start : start + size] for start in range(0, len(members), size)]
    return found
