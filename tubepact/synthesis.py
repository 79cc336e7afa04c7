"""From a problem to a result."""

import contextlib
import os
import time
import warnings
from typing import Literal

from common.command import check_packages
from common.files import PathLike
from common.problem.build import with_objective
from common.problem.outline import head_of
from common.results.earlier import Earlier, earlier_of, read_earlier
from tubepact.problem import Problem, network_of
from tubepact.result import Result


def synthesize(
    problem: Problem,
    *,
    objective: Literal["satisfy", "robustness", "cost", "nominal"] | None = None,
    method: Literal["auto", "distributed", "centralized", "subgradient"] = "auto",
    feedback: Literal["auto", "linear", "general"] = "auto",
    view: int | Literal["auto", "all"] = "auto",
    logic: Literal["local", "network"] = "local",
    solver: str = "highs",
    couplings: Literal["auto", "boxed", "exact"] = "auto",
    memory: int | None = None,
    backend: Literal["auto", "ray", "processes", "serial"] = "auto",
    address: str | None = None,
    workers: int | Literal["each"] | None = None,
    worker_timeout: float = 30.0,
    time_limit: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    start_from: Result | PathLike | None = None,
) -> Result:
    """Find a controller for each subsystem, and their certificate.

    A problem that cannot be solved is no error: see the result's `status` and `diagnosis`.

    Args:
        objective: overrides the problem's.
        method: negotiate the contracts, or solve for them in one program. `auto` negotiates by
            subgradients, and then takes whichever is likely to be cheaper. `subgradient` solves
            nothing but the agents' own programs.
        feedback: linear laws, or the paper's general tubes. Past a horizon of 12, `auto` tries
            linear laws first.
        view: through how many couplings each subsystem follows the exact closed loop of those
            near it. `auto` widens where contracts are what falls short.
        logic: choose the logic subsystem by subsystem, or in one program over the network.
        solver: `highs`, `clarabel`, `ecos`, or another LP solver that CVXPY has installed.
        couplings: box the neighbours' contracts, keep them exact, or box them until that fails.
        memory: box the generators older than this many steps; 0 keeps them all.
        backend: where the agents run. `auto` joins a running Ray cluster, or else uses processes
            where they pay.
        address: `HOST:PORT` of the Ray cluster to join.
        workers: how many, by default one a core; `each` gives every subsystem its own.
        worker_timeout: the seconds of silence after which a worker counts as dead.
        time_limit: the seconds after which to return the best found so far.
        checkpoint: a file to save to as the run goes, and to resume from.
        progress: show progress on standard error.
        start_from: an earlier result, or its file. Its controllers are kept where they are still
            certified, unless the cost has changed. `stats["redeploy"]` names those that differ.
    """
    check_packages()
    from coordinator.launch import Launch
    from coordinator.options import Options
    from coordinator.reductions.negligible import solved_problem
    from coordinator.runtime.display import Terminal
    from coordinator.runtime.keeper import keeping

    network = with_objective(network_of(problem), objective)
    options = Options(
        method=method,
        feedback=feedback,
        view=view,
        backend=backend,
        workers=workers,
        address=address,
        solver=solver,
        logic=logic,
        couplings=couplings,
        memory=memory,
        time_limit=time_limit,
        worker_timeout=worker_timeout,
    )
    if isinstance(start_from, Result):
        earlier: Earlier | None = earlier_of(start_from._network, start_from._answer)
        files = start_from._files
    else:
        earlier = None if start_from is None else read_earlier(start_from)
        files = () if start_from is None else (os.path.abspath(start_from),)
    terminal = Terminal(quiet=not progress)
    with contextlib.closing(terminal), keeping(terminal, checkpoint) as keeper:
        answer = Launch(options, keeper, time.monotonic()).solve(network, earlier)
    for warning in answer.stats.get("warnings", ()):
        warnings.warn(warning, stacklevel=2)
    document = head_of(problem._written.document)
    document |= {"objective": network.objective} if objective else {}
    document |= {"negligible": 0} if answer.every_coupling else {}
    result = Result(solved_problem(network, answer), answer)
    result._written, result._files = problem._written._replace(document=document), files
    return result
