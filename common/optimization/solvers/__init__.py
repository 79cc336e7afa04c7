"""Solver adapters, and the order in which they are tried."""

import contextlib
import importlib
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from common.errors import SetupError, SolverError, suggest
from common.optimization.program import Allowance, Program, Searched, Solution
from common.optimization.solvers import highs
from common.optimization.solvers.meter import METER
from common.optional import importing

_BUILT_IN = ("highs", "clarabel")
_LARGE = 30_000
"""Nonzeros."""
_POLISH = 1e-5
"""How far, in scaled units, a solution may move to reach a vertex."""


def check_installed(name: str) -> None:
    """Refuse a solver that is not there."""
    if name == "clarabel":
        with importing(name, "--solver clarabel"):
            importlib.import_module(name)
    elif name != "highs":
        with importing("cvxpy", f"the solver '{name}'"):
            from common.optimization.solvers import cvxpy

        known = sorted({*_BUILT_IN, *cvxpy.installed()})
        if name not in known:
            hint = "; `pip install ecos` builds it" if name == "ecos" else suggest(name, known)
            raise SetupError(f"the solver '{name}' is not installed{hint}")


def solve(program: Program, solver: str, basis: Any = None, seconds: float = math.inf) -> Solution:
    """The optimum of a continuous program that is known to have one.

    A failure is retried cold, then on the other solvers. Running out of time is a TimeoutError.
    """
    attempts = [(solver, basis)] * (basis is not None) + [(solver, None)]
    attempts += [(name, None) for name in _BUILT_IN if name != solver]
    end, failures = time.monotonic() + seconds, []
    for name, start in attempts:
        if name == "highs" and program.squares is not None:
            continue
        try:
            return attempt(program, name, start, end - time.monotonic())
        except SolverError as error:
            failures.append(f"{name}: {error}")
        if time.monotonic() >= end:
            raise TimeoutError
        METER.retries += 1
    raise SolverError(f"every solver failed ({'; '.join(failures)})")


def solve_large(program: Program, solver: str, seconds: float) -> Solution:
    """`solve` where no vertex is needed. A large program is far quicker by interior points."""
    if solver == "highs" and program.squares is None and len(program.columns.value) > _LARGE:
        end = time.monotonic() + seconds
        with contextlib.suppress(SolverError):
            return highs.solve_interior(program, seconds)
        METER.retries, seconds = METER.retries + 1, end - time.monotonic()
    return solve(program, solver, seconds=seconds)


def at_vertex(program: Program, solution: Solution, seconds: float) -> Solution:
    """A quadratic program's solution, moved onto a vertex beside it.

    An interior-point method stops short of the constraints that bind, or just past them. The
    simplex method meets them to the last digit, which a margin of zero needs.
    """
    x = solution.x
    nearby = replace(
        program,
        cost=program.gradient(x),
        lower=np.maximum(program.lower, x - _POLISH),
        upper=np.minimum(program.upper, x + _POLISH),
        squares=None,
    )
    try:
        vertex = attempt(nearby, "highs", None, seconds).x
    except SolverError:
        return solution
    return solution._replace(value=program.value(vertex), x=vertex)


def attempt(
    program: Program, solver: str, basis: Any = None, seconds: float = math.inf
) -> Solution:
    """One try on one solver."""
    if solver == "highs":
        return highs.solve(program, basis, seconds)
    if solver == "clarabel":
        with importing("clarabel", "this program", SolverError):
            from common.optimization.solvers import clarabel

        return clarabel.solve(program, seconds)
    from common.optimization.solvers import cvxpy

    return cvxpy.solve(program, solver)


def search(program: Program, allowance: Allowance, gap: float) -> Searched:
    """Search a mixed-integer program, within an allowance and to a relative gap."""
    if len(program.columns.value) > allowance.nonzeros:
        found = Searched(None, -math.inf, is_complete=False)
    elif program.squares is None:
        found = highs.search(program, allowance, gap)
    else:
        with importing("pyscipopt", "choosing the logic under a quadratic cost", SolverError):
            from common.optimization.solvers import scip

        found = scip.search(program, allowance, gap)
    METER.cut_short += not found.is_complete
    return found
