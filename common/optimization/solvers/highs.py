"""HiGHS, called directly: warm linear programs and mixed-integer ones.

One solver object serves every small program of a thread. A caller keeps only a basis, which is
a thousand times smaller than a live solver, and makes an answer independent of what ran before.
"""

import functools
import math
import os
import threading
from typing import Any

import highspy
import numpy as np

from common.errors import SolverError
from common.optimization.program import Allowance, Program, Searched, Solution, floats
from common.optimization.solvers.meter import METER

ONE_THREAD = "TUBEPACT_WORKER"
"""Set in a worker's environment. Elsewhere HiGHS's thread count may be taken, and cannot change."""

PRIMAL_TOLERANCE, DUAL_TOLERANCE = 1e-10, 1e-9
_TOLERANCES = {
    "primal_feasibility_tolerance": PRIMAL_TOLERANCE,
    "dual_feasibility_tolerance": DUAL_TOLERANCE,
}
_WARM = {"presolve": "off", "simplex_scale_strategy": 0, "simplex_dual_edge_weight_strategy": 1}
_SEARCH = {"mip_feasibility_tolerance": 1e-8, "mip_abs_gap": 1e-7}
_VERY_FEW_BINARIES, _FEW_BINARIES = 200, 600
"""With few binaries, heuristics cost more than the search that they shorten. Those that search
neighbourhoods pay the soonest."""
_NO_NEIGHBOURHOODS = {"mip_heuristic_run_rins": False, "mip_heuristic_run_rens": False}
_SMALL_SEARCH = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
}
_STATUSES = {int(status): status for status in highspy.HighsBasisStatus.__members__.values()}
_local = threading.local()


def _new(options: dict[str, Any]) -> Any:
    highs = highspy._core._Highs()
    threads = {"threads": 1} if ONE_THREAD in os.environ else {}
    for name, value in ({"output_flag": False} | threads | options).items():
        highs.setOptionValue(name, value)
    return highs


def _load(highs: Any, program: Program) -> None:
    matrix, count = program.columns, len(program.cost)
    integer = np.zeros(count, np.int32) if program.integer is None else program.integer
    status = highs.passModel(
        *(count, len(program.row_lower), len(matrix.value), 1, 1, program.offset),
        *(program.cost, program.lower, program.upper, program.row_lower, program.row_upper),
        *(matrix.start, matrix.index, matrix.value, integer.astype(np.int32, copy=False)),
    )
    if status == highspy.HighsStatus.kError:
        raise SolverError("the program's numbers are out of range")


def solve(program: Program, basis: Any, seconds: float) -> Solution:
    """Solve a linear program, from a basis if one is given."""
    if basis is None:
        highs = _new(_TOLERANCES | {"time_limit": max(seconds, 0.0)})
    elif (highs := getattr(_local, "warm", None)) is None:
        highs = _local.warm = _new(_TOLERANCES | _WARM)
    pivots = 1000 + (len(program.cost) + len(program.row_lower)) * (50 if basis is None else 5)
    highs.setOptionValue("simplex_iteration_limit", min(pivots, 2**31 - 1))  # it can cycle
    return _run(highs, program, basis)._replace(basis=highs.getBasis())


def _run(highs: Any, program: Program, basis: Any = None) -> Solution:
    with METER:
        _load(highs, program)
        if basis is not None:
            highs.setBasis(basis)
        highs.run()
    if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
        raise SolverError(highs.modelStatusToString(status))
    answer = highs.getSolution()
    return Solution(highs.getObjectiveValue(), floats(answer.col_value), answer)


def solve_interior(program: Program, seconds: float) -> Solution:
    """Solve a linear program by the interior-point method, with no crossover to a vertex."""
    settings = {"solver": "ipx", "run_crossover": "off", "time_limit": max(seconds, 0.0)}
    return _run(_new(_TOLERANCES | settings | {"ipm_optimality_tolerance": 1e-9}), program)


def search(program: Program, allowance: Allowance, gap: float) -> Searched:
    """Search a mixed-integer linear program."""
    binaries = 0 if program.integer is None else program.integer.sum()
    highs = _new(
        _SEARCH
        | (_SMALL_SEARCH if binaries <= _FEW_BINARIES else {})
        | (_NO_NEIGHBOURHOODS if binaries <= _VERY_FEW_BINARIES else {})
        | {"time_limit": max(allowance.seconds, 0.0), "mip_rel_gap": gap}
        | {"mip_max_nodes": allowance.nodes(program)}
    )
    with METER:
        _load(highs, program)
        highs.run()
    complete = highs.getModelStatus().name in ("kOptimal", "kInfeasible", "kUnboundedOrInfeasible")
    if highs.getInfo().primal_solution_status != 2:
        return Searched(None, math.inf if complete else highs.getInfo().mip_dual_bound, complete)
    best = Solution(highs.getObjectiveValue(), floats(highs.getSolution().col_value))
    return Searched(best, highs.getInfo().mip_dual_bound if binaries else best.value, complete)


def pack(basis: Any) -> tuple[bytes, bytes] | None:
    """A basis as plain data, to start a similar program elsewhere."""
    if basis is None:
        return None
    return bytes(map(int, basis.col_status)), bytes(map(int, basis.row_status))


@functools.lru_cache(maxsize=256)
def unpack(packed: tuple[bytes, bytes]) -> Any:
    """The basis that `pack` was given."""
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = ([_STATUSES[code] for code in part] for part in packed)
    basis.valid, basis.alien = True, False
    return basis
