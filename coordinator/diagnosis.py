"""Why a problem is not satisfied: who falls short, of what, when, by how much, and the cause.

The cause is found by solving again with less uncertainty. What falls short with none is the
`formula`'s doing (or the `limits`'); what falls short with a subsystem's own is the
`disturbance`'s; the rest comes of treating neighbours as disturbances, so of the `contracts`.
"""

import contextlib
import json
from collections.abc import Callable
from dataclasses import replace

from common.arrays import Table
from common.certificate.entries import from_entry
from common.certificate.guarantee import span_margins
from common.certificate.tubes import least, stacked
from common.findings import limit_text, short_parts
from common.messages import Choice, Finding, Style
from coordinator.context import MARGIN, Run
from coordinator.goals import Goal, Outcome
from coordinator.state import StoppedError

_SLACKS = ("state_set", "input_set", "state contract", "input contract", "spec", "spec")
"""By `Kind`."""


def violated(run: Run, outcome: Outcome | None) -> list[Table]:
    """What the run's certificate falls short of. The cause needs the outcome behind it."""
    best = run.state.best
    assert best is not None
    short = [r for r, score in enumerate(best.guarantee.scores) if not score.satisfied]
    causes = (
        {} if outcome is None else _causes(run, short, "formula", lambda s: _short(run, outcome, s))
    )
    entries = []
    for r in short:
        conflicts = [] if outcome is None else _conflicts(run, outcome, r)
        cause = causes.get(r, "unknown") if run.state.logic[r] else "formula"
        if cause == "contracts" and outcome is not None and r not in outcome.short():
            cause = "rounding"
        entries += [
            _entry(run, r, found, cause) | {"conflicts": conflicts} for found in _findings(run, r)
        ]
    return _worst_first(entries)


def infeasible(run: Run, outcome: Outcome) -> list[Table]:
    """The hard limits that cannot be kept."""
    from coordinator.solving import solve

    def breaching(found: Outcome) -> list[int]:
        return [k for k, account in found.accounts.items() if account.breach > found.tolerance]

    def again(style: Style) -> list[int]:
        none = [()] * len(run.formulas)
        return breaching(
            solve(run, outcome.goal.but(style=style), outcome.members, list(none), "open")
        )

    requests = {k: (Choice(), outcome.accounts[k].x) for k in breaching(outcome)}
    findings = run.pool.ask("breaches", requests, outcome.goal.style, outcome.tolerance)
    causes = _causes(run, list(findings), "limits", again)
    return _worst_first(
        [
            _entry(run, k, found, causes.get(k, "unknown"))
            | {"conflicts": _conflicts(run, outcome, k, found)}
            for k, listed in findings.items()
            for found in listed
        ]
    )


def unfinished(run: Run) -> list[Table]:
    """What was being tried. Only subsystems that this very stage left short are named.

    Their shortfalls are in scaled units, since no tube is fixed yet.
    """
    entries = []
    for k, slope in run.slopes.items() if run.activity == "subgradient rounds" else ():
        kind, step, amount = slope.worst
        finding = Finding(_SLACKS[kind], "still being negotiated", step, amount)
        entries.append(_entry(run, k, finding, "unknown"))
    nobody = Finding("the network", f"stopped in {run.activity}", 0, 0.0)._asdict()
    return _worst_first(entries) or [{"subsystem": "", **nobody, "cause": "unknown"}]


def _findings(run: Run, requirement: int) -> list[Finding]:
    network, best = run.plant, run.state.best
    assert best is not None
    if requirement >= run.count:
        span = network.spans[requirement - run.count]
        margins = span_margins(span, [piece.verdict for piece in best.pieces], network.horizon)
        return short_parts(span, margins.proved.T, network.min_robustness)
    model = network.models[requirement]
    assert model.formula is not None
    tube = from_entry(model, json.loads(best.pieces[requirement].entry))
    values = least(model.formula.matrix, stacked(tube.sections)) + model.formula.constant
    score = best.guarantee.scores[requirement]
    if score.stored >= network.min_robustness:  # only the rounding stands in its way
        values -= max(score.stored - score.robustness, 0) * 1.001
    return short_parts(model.formula, values.T, network.min_robustness)


def _short(run: Run, outcome: Outcome, style: Style) -> list[int]:
    """The requirements that still fall short in another style, under the best logic for it."""
    from coordinator.rechoosing import best_logic
    from coordinator.solving import solve

    state, logic, parameters = run.state, list(run.state.logic), run.state.parameters
    goal = Goal("diagnosis", style, MARGIN, dict.fromkeys(outcome.short(), 1.0))
    try:
        return best_logic(run, solve(run, goal, outcome.members)).short()
    finally:
        state.logic, state.parameters = logic, parameters


def _causes(
    run: Run, short: list[int], undisturbed: str, still_short: Callable[[Style], list[int]]
) -> dict[int, str]:
    causes: dict[int, str] = {}
    with contextlib.suppress(StoppedError):
        for cause, style in (
            (undisturbed, Style(spread="none")),
            ("disturbance", replace(run.state.style, spread="own")),
        ):
            if any(r not in causes for r in short):
                causes = dict.fromkeys(still_short(style), cause) | causes
        causes = dict.fromkeys(short, "contracts") | causes
    return causes


def _conflicts(
    run: Run, outcome: Outcome, requirement: int, itself: Finding | None = None
) -> list[Table]:
    """The hard limits of a requirement's owners that stand in its way, by the duals."""
    steps: dict[tuple[str, str, str], list[int]] = {}
    for k in run.graph.owners[requirement]:
        model = run.plant.models[k]
        for step, row in outcome.accounts[k].binding if k in outcome.accounts else ():
            constraint, detail = limit_text(model, step, row)
            if itself is None or detail != itself.detail:
                steps.setdefault((model.name, constraint, detail), []).append(step)
    keys = ("subsystem", "constraint", "detail")
    return [dict(zip(keys, key, strict=True)) | {"steps": listed} for key, listed in steps.items()]


def _entry(run: Run, requirement: int, finding: Finding, cause: str) -> Table:
    names = [run.network.models[k].name for k in run.graph.owners[requirement]]
    entry = {"subsystem": names[0], **finding._asdict(), "cause": cause}
    return entry | ({"subsystems": names} if len(names) > 1 else {})


def _worst_first(entries: list[Table]) -> list[Table]:
    return sorted(
        entries, key=lambda entry: (-float(f"{entry['shortfall']:.4g}"), not entry["deadline"])
    )
