"""SCIP, for mixed-integer quadratic programs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyscipopt

from common.optimization.program import Allowance, Program, Searched, Solution
from common.optimization.solvers.meter import METER
from common.optimization.solvers.silence import silenced


def search(program: Program, allowance: Allowance, gap: float) -> Searched:
    """Each square gets a bound of its own, which cuts tightly."""
    assert program.squares is not None
    model: Any = pyscipopt.Model()
    model.hideOutput()
    for emphasis in (model.setHeuristics, model.setSeparating, model.setPresolve):
        emphasis(pyscipopt.SCIP_PARAMSETTING.FAST)
    integer = np.zeros(len(program.cost), bool) if program.integer is None else program.integer
    choices = 2 ** (int(integer.sum()) + 2)  # past these, it branches only to refine the squares
    model.setParams(
        {
            "limits/time": min(max(allowance.seconds, 0.0), 1e9),
            "limits/totalnodes": min(allowance.nodes(program), choices),
            "limits/gap": gap,
            "misc/catchctrlc": False,
            "nlp/disable": True,
        }
    )
    columns = zip(integer, program.lower, program.upper, program.cost.tolist(), strict=True)
    x = [
        model.addVar(vtype="I" if whole else "C", lb=_finite(low), ub=_finite(high), obj=cost)
        for whole, low, high, cost in columns
    ]
    bounds = zip(program.row_lower, program.row_upper, strict=True)
    for row, (low, high) in zip(_rows(program.matrix, x), bounds, strict=True):
        if low > -np.inf or high < np.inf:
            model.addCons(pyscipopt.ExprCons(row, _finite(low), _finite(high)))
    for row in _rows(program.squares, x):
        root, square = model.addVar(lb=None), model.addVar(obj=1.0)
        model.addCons(row == root)
        model.addCons(root * root <= square)
    model.addObjoffset(program.offset)
    with METER, silenced():
        try:
            model.optimizeNogil()
        except Exception:  # noqa: BLE001 - SCIP's numerical failures are plain Exceptions
            return Searched(None, -np.inf, is_complete=False)
    complete = model.getStatus() in ("optimal", "gaplimit", "infeasible")
    if not model.getNSols():
        return Searched(None, np.inf if complete else -np.inf, complete)
    best = model.getBestSol()
    point = np.array([best[variable] for variable in x])
    return Searched(Solution(program.value(point), point), model.getDualbound(), complete)


def _finite(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None


def _rows(matrix: Any, x: list[Any]) -> Iterator[Any]:
    rows = matrix.tocsr()
    for start, end in zip(rows.indptr[:-1], rows.indptr[1:], strict=True):
        pairs = zip(rows.data[start:end].tolist(), rows.indices[start:end], strict=True)
        yield pyscipopt.quicksum(weight * x[column] for weight, column in pairs)
