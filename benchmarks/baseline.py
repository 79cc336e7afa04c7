"""The paper's method as a competent user would write it.

Each subsystem's LP is compiled once by CVXPY, with parameters. The step is the best plain rule
that was measured: Polyak's, for each subsystem, relaxed by 1.7. It starts from our own step 1.
"""

import time

import numpy as np

from benchmarks.literal import Leaves, Potential
from common.problem.model import Network
from coordinator.backends.base import Backend
from coordinator.backends.serial import SerialBackend
from coordinator.context import MARGIN, Run
from coordinator.display import Terminal
from coordinator.logic import choose_logic
from coordinator.options import Options
from coordinator.pool import Pool


class _Silent(Terminal):
    saving = False

    def save(self, checkpoint: bytes) -> None:
        raise NotImplementedError("it asked for no checkpoints")


def serial_run(network: Network, options: Options, backend: Backend | None = None) -> Run:
    """A run at its start, with its agents in this process unless a back end is given."""
    watcher = _Silent(quiet=True)
    pool = Pool(backend or SerialBackend(), options.solver, options.worker_timeout, watcher.note)
    pool.start()
    run = Run(network, options, pool, watcher, None, options.seconds)
    run.prepare()
    return run


def after_step_one(network: Network, options: Options) -> Run:
    """A serial run whose logic and first contracts are chosen."""
    run = serial_run(network, options)
    choose_logic(run)
    return run


def active(run: Run, k: int) -> Leaves:
    """A subsystem's logic, as steps and atoms."""
    tree = run.tree(k)
    return (
        [(int(tree.step[leaf]), int(tree.atom[leaf])) for leaf in run.state.logic[k]]
        if tree
        else []
    )


def contracts_of(run: Run) -> list[np.ndarray]:
    """The run's box contracts in the problem's own units, centres above sizes."""
    ledger, parameters = run.ledger, run.state.parameters
    return [
        parameters[np.vstack([ledger.centers[k], ledger.sizes[k]])] * brief.terms.scale
        for k, brief in enumerate(ledger.briefs)
    ]


def contract_step(run: Run, solver: str, cap: float) -> tuple[float, int, bool]:
    """The seconds and the rounds to a zero potential, and whether it got there within the cap."""
    start, h = time.perf_counter(), run.network.horizon
    contracts, rounds = contracts_of(run), 0
    potentials = [
        Potential(run.network, k, active(run, k), run.scales[k], MARGIN) for k in range(run.count)
    ]
    units = [brief.terms.scale for brief in run.ledger.briefs]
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
