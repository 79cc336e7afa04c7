"""A cohort is agents of one likeness, whose programs are assembled and read in one pass.

Each program is still solved by itself, from its agent's own basis. An answer is the same to the
last bit whoever else is in the cohort.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from agents.agent import Agent
from agents.batching.stacking import stack
from common.arrays import Array
from common.tubes.linear import LinearAssumption
from common.tubes.local import LocalChoice, TubeApproximation
from common.tubes.program import LocalProgram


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
            alone = LinearAssumption(problems[0], own, held.gain) if own.linear else None
            tubes = LocalProgram(stack(problems), held, approximation, alone)
            for row, agent in enumerate(some):
                agent.stacked = tubes, row
        else:
            rows, tubes = [agent.stacked[1] for agent in some if agent.stacked], held
            if rows != list(range(len(held.problem.scale))):
                tubes = held.among(rows, stack([agent.problem for agent in some]))
        yield members, tubes


def rows_of(vectors: Sequence[Array], members: list[int]) -> Array:
    """Some of the vectors, stacked."""
    return np.array([vectors[k] for k in members])
