"""How much disturbance a network can take."""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

from common.channels import Entry, fixed_radius
from common.errors import InputError
from common.problem import regions
from common.problem.outline import outline
from common.problem.polytopes import SolvedGeometry
from common.problem.series import read_series
from common.results.summary import explain, is_proved
from common.sets import Polytope, Zonotope
from coordinator.runtime.display import Progress, Terminal
from tubepact.problem import Problem, network_of
from tubepact.result import Result
from tubepact.synthesis import synthesize

_WITHIN, _STRIDE, _FARTHEST = 1.008, 4.0, 1e6


@dataclass(frozen=True)
class Tolerance:
    """What `tolerance` found. `print` gives a summary."""

    factor: float | None
    """The largest that was certified; None if not even zero is."""
    result: Result = field(repr=False)
    """At that factor; or the failure at zero."""
    refused: float
    """The smallest that was refused; infinite if none was. It is within 1% of `factor`, unless a
    run was `undecided`."""
    binding: list[dict[str, Any]] = field(repr=False)
    """The diagnosis at that one: what gives way first."""
    undecided: float = math.inf
    """The smallest under `refused` whose run was stopped before an answer; infinite if none was."""

    def __str__(self) -> str:
        is_open = math.isfinite(self.undecided)
        if self.factor is None and is_open:
            lines = ["tolerance: not established"]
        elif self.factor is None:
            lines = ["tolerance: none; it is not certified even with no disturbance"]
        elif is_open or math.isinf(self.refused):
            lines = [f"tolerance: at least {self.factor:.4g} times the disturbances"]
            lines[0] += "" if is_open else "; nothing binds"
        else:
            lines = [f"tolerance: certified up to {self.factor:.4g} times the disturbances"]
        if is_open:
            lines.append(
                f"at {self.undecided:.4g} times, the run was stopped before an answer; "
                "a longer --time-limit may certify more"
            )
        if self.factor is not None and math.isfinite(self.refused):
            lines.append(f"at {self.refused:.4g} times, this gives way:")
        return "\n".join(lines + explain(self.binding))


def _was_stopped(result: Result, *, timed: bool) -> bool:
    """Whether a run that certified nothing might have, with more time."""
    if is_proved(result.diagnosis):
        return False
    cut_by_time = timed and result.stats.get("logic_cut_short", False)
    return "stopped" in result.stats or cut_by_time


def _scaled_set(entries: Any, factor: float, n: int) -> Any:
    if isinstance(entries, list):
        return [_scaled_set(own, factor, n) for own in entries]
    region = regions.read(entries, "disturbance_set", n)
    if isinstance(region, Zonotope):
        return {"center": region.center, "generators": factor * region.generators}
    if isinstance(region, Polytope):  # its centre is that of the parallelotope around it
        center = SolvedGeometry().enclose(region, "disturbance_set").zonotope(region).center
        if not factor:
            return {"lower": center, "upper": center}
        return {"H": region.H, "h": factor * region.h + (1 - factor) * region.H @ center}
    center, radius = (region[0] + region[1]) / 2, (region[1] - region[0]) / 2
    return {"lower": center - factor * radius, "upper": center + factor * radius}


def _scaled(problem: Problem, factor: float) -> Problem:
    """With every disturbance set, and the error of every series that drives a state, scaled."""
    tables = problem._outline
    parts, driving = [], {name for part in tables.parts for name in part.entries.get("E", ())}
    for own, part in zip(tables.document["subsystem"], tables.parts, strict=True):
        region = part.entries.get("disturbance_set")
        region = region and _scaled_set(region, factor, len(part.states))
        parts.append(own | {"disturbance_set": region})
    series = {
        name: {"values": own.values, "error": own.error * (factor if name in driving else 1)}
        for name, own in read_series(outline(network_of(problem).document)).items()
    }
    return problem.replace(subsystem=parts, series=series or None)


def tolerance(problem: Problem, **options: Any) -> Tolerance:
    """The largest certified factor on all disturbance sets, about their centres, within 1%.

    The errors of series that drive the states grow with them. Initial sets, noise and model errors
    stay as they are. The options are those of `synthesize`, for each of about ten runs.
    """
    if not any(fixed_radius(model, Entry.STATES).any() for model in network_of(problem).models):
        raise InputError("tolerance: expected a disturbance_set with some width, to scale")
    if not options.keys().isdisjoint(("checkpoint", "start_from")):
        raise InputError("tolerance: its runs are of different problems, and keep no checkpoint")
    options.setdefault("objective", "satisfy")
    results, quiet = dict[float, Result](), not options.pop("progress", False)
    low, high, factor = 0.0, math.inf, 1.0
    while high > _WITHIN * low and factor <= _STRIDE * _FARTHEST:
        scaled = problem if factor == 1 else _scaled(problem, factor)
        with contextlib.closing(Terminal(quiet=quiet)) as terminal:
            stage = f"run {len(results) + 1}: {factor:.4g} times the disturbances"
            terminal.progress(Progress(stage))
            results[factor] = synthesize(scaled, **options)
        low, high = (factor, high) if results[factor].status == "satisfied" else (low, factor)
        if math.isinf(high) or low:
            factor = _STRIDE * low if math.isinf(high) else math.sqrt(low * high)
        elif 0 not in results and high < 0.1:
            factor = 0.0
        elif (factor := high / _STRIDE) < 1 / _FARTHEST:
            break
    failed = {f: result for f, result in results.items() if result.status != "satisfied"}
    timed = options.get("time_limit") is not None
    stopped = [f for f, result in failed.items() if _was_stopped(result, timed=timed)]
    refused = min(failed.keys() - stopped, default=math.inf)
    binding = results[refused].diagnosis if refused in results else []
    undecided = min((f for f in stopped if f < refused), default=math.inf)
    return Tolerance(low if high else None, results[low], refused, binding, undecided)
