"""The paper's method as a competent user would write it.

Each subsystem's LP is compiled once by CVXPY, with parameters. The step is the best plain rule
that was measured: Polyak's, for each subsystem, relaxed by 1.7. It starts from our own step 1.
"""

import time

import numpy as np

from benchmarks.literal import Leaves, Potential
from common.problem.model import Network
from common.tuning import MARGIN
from coordinator.context import Context
from coordinator.logic.first import choose_logic
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.options import Options
from coordinator.runtime.backends.base import Backend
from coordinator.runtime.backends.serial import SerialBackend
from coordinator.runtime.budget import Budget
from coordinator.runtime.journal import Journal
from coordinator.runtime.pool import Pool
from coordinator.synthesis import blank, prepare


def prepared(
    network: Network, options: Options, backend: Backend | None = None
) -> tuple[Context, Iterate]:
    """A run at its start, with its agents in this process unless a back end is given."""
    pool = Pool(backend or SerialBackend(), options.solver, options.worker_timeout, print)
    pool.start()
    start, budget = blank(network, options), Budget(options.seconds)
    context = Context(Instance.of(network), options, pool, budget, Journal(None, [start], network))
    context, start = prepare(context, start)
    return context, start.iterate


def after_step_one(network: Network, options: Options) -> tuple[Context, Iterate]:
    """A serial run whose logic and first contracts are chosen."""
    context, iterate = prepared(network, options)
    return context, choose_logic(context, iterate)


def active(instance: Instance, iterate: Iterate, k: int) -> Leaves:
    """A subsystem's logic, as steps and atoms."""
    tree = instance.tree(k)
    return [(int(tree.step[v]), int(tree.atom[v])) for v in iterate.logic[k]] if tree else []


def contracts_of(instance: Instance, parameters: np.ndarray) -> list[np.ndarray]:
    """Box contracts in the centred problem's own units, centres above sizes."""
    layout = instance.layout
    return [
        parameters[np.vstack([layout.centers[k], layout.sizes[k]])] * problem.contract.scale
        for k, problem in enumerate(instance.problems)
    ]


def contract_step(
    context: Context, iterate: Iterate, solver: str, cap: float
) -> tuple[float, int, bool]:
    """The seconds and the rounds to a zero potential, and whether it got there within the cap."""
    instance = context.instance
    start, h = time.perf_counter(), instance.network.horizon
    contracts, rounds = contracts_of(instance, iterate.parameters), 0
    potentials = [
        Potential(instance.network, k, active(instance, iterate, k), instance.scales[k], MARGIN)
        for k in range(instance.count)
    ]
    units = [problem.contract.scale for problem in instance.problems]
    while time.perf_counter() - start < cap:
        rounds += 1
        answers = [(potential, *potential(contracts, solver)) for potential in potentials]
        short = [answer for answer in answers if answer[1] > MARGIN]
        if not short:
            return time.perf_counter() - start, rounds, True
        for potential, value, gradient in short:
            scaled = {j: g * units[j] for j, g in zip(potential.parties, gradient, strict=True)}
            length = 1.7 * value / sum(np.sum(g**2) for g in scaled.values())
            for j, g in scaled.items():
                contracts[j] = contracts[j] - length * g * units[j]
        for contract in contracts:
            contract[h:] = np.maximum(contract[h:], 0)
    return time.perf_counter() - start, rounds, False
