"""Other logic, when the present one falls short or could be bettered.

The searches carry the tubes and the negotiated contracts, so they see the widths that step 1 did
not. A search only proposes: a logic is taken when the joint program says that it is better.
"""

import time
from collections.abc import Iterator

from common.messages import Style
from common.stl.tree import Logic
from coordinator.context import Run
from coordinator.goals import Outcome
from coordinator.joint_logic import choose_jointly
from coordinator.planning import SEARCH_SECONDS
from coordinator.solving import solve

_MOST_BRANCHES, _MOST_ENTRIES = 100, 8000
"""The largest neighbourhood that is searched jointly, in branches and in entries of its tubes."""
_MOST_NEIGHBOURHOODS = 8
_GAP = 1e-4
_POLISH_SECONDS = 4.0
"""For the joint searches of one pass, when they can change a figure but not the status."""


def better_logics(run: Run, outcome: Outcome) -> Iterator[Outcome]:
    """Ever better outcomes for the same goal. The run's logic and parameters follow them."""
    tried = {tuple(run.state.logic)}
    while not run.stats.get("stopped"):
        run.state.parameters = outcome.parameters
        for logic in _proposals(run, outcome):
            if tuple(logic) in tried:
                continue
            tried.add(tuple(logic))
            run.stats["logics"] = run.stats.get("logics", 1) + 1
            rival = solve(run, outcome.goal, outcome.members, logic)
            if rival.value < outcome.value - 1e-6 * abs(outcome.value) - 1e-8:
                run.state.logic, run.state.parameters, outcome = logic, rival.parameters, rival
                yield outcome
                break
        else:
            return


def best_logic(run: Run, outcome: Outcome) -> Outcome:
    """The last of `better_logics`."""
    return [outcome, *better_logics(run, outcome)][-1]


def _limiting(outcome: Outcome) -> list[int]:
    """The requirements whose logic holds the goal back, worst first."""
    goal, levels = outcome.goal, outcome.levels
    if goal.costs:
        return list(levels)
    if not goal.ceiling:
        return outcome.short()
    ordered = sorted(levels, key=lambda r: (round(levels[r], 7), r))
    return [r for r in ordered if levels[r] < levels[ordered[0]] + 1e-4]


def _proposals(run: Run, outcome: Outcome) -> Iterator[list[Logic]]:
    limiting = _limiting(outcome)
    if not limiting or not any(map(run.branches, outcome.levels)):
        return
    run.report("other logic")
    with run.timing("logic"):
        logic = _each_alone(
            run, outcome, [r for r in limiting if r < run.count and run.branches(r)]
        )
    yield logic
    wanting = outcome.goal.name == "contracts"
    end = time.monotonic() + (SEARCH_SECONDS if wanting else _POLISH_SECONDS)
    for members, carries_tubes in _neighbourhoods(run, outcome, limiting):
        goal, seconds = outcome.goal, end - time.monotonic()
        if seconds <= 0:
            return
        goal = goal if carries_tubes else goal.but(style=Style(spread="none"))
        with run.timing("logic"):
            found = choose_jointly(run, goal, members, seconds, _GAP)
        if found:
            yield found[0]


def _each_alone(run: Run, outcome: Outcome, subsystems: list[int]) -> list[Logic]:
    """Each searches by itself, worst first, in growing waves for as long as that finds anything."""
    logic, goal, start = list(run.state.logic), outcome.goal, 0
    while start < len(subsystems):
        wave = subsystems[start : 2 * start + 8]
        views = run.views(wave, outcome.parameters)
        requests = {
            k: (choice, heard, goal.aim(k).alone()) for k, (choice, _, heard) in views.items()
        }
        seconds = min(SEARCH_SECONDS, run.remaining)
        found = run.pool.ask("choose", requests, goal.style, seconds, _GAP, allowance=seconds)
        if all(logic[k] == leaves for k, leaves in found.items()):
            break
        for k, leaves in found.items():
            logic[k] = leaves
        start += len(wave)
    return logic


def _neighbourhoods(
    run: Run, outcome: Outcome, limiting: list[int]
) -> Iterator[tuple[list[int], bool]]:
    """Small sets of subsystems around the limiting requirements, and whether tubes fit the search."""
    graph, covered, count = run.graph, set[int](), 0
    limited = {k for r in limiting for k in graph.owners[r]}
    for requirement in limiting:
        seeds = graph.owners[requirement]
        if covered.issuperset(seeds) or count == _MOST_NEIGHBOURHOODS:
            continue
        members: list[int] = []
        beyond: list[int] = []
        for ring in graph.rings(seeds):
            beyond = [k for k in ring if k in outcome.accounts]
            if not _fits(run, members + beyond):
                break
            members, beyond = members + beyond, []
        covered.update(members, seeds)
        if not members and requirement >= run.count and run.branches(requirement):
            count += 1
            yield [k for k in seeds if k in outcome.accounts], False
        elif len(members) > 1 and (not beyond or not limited.issuperset(beyond)):
            count += 1
            yield sorted(members), True


def _fits(run: Run, members: list[int]) -> bool:
    models = [run.network.models[k] for k in members]
    requirements = {*members, *(span for k in members for span in run.graph.spans[k])}
    entries = sum(model.horizon**2 * model.n * len(model.signals) / 2 for model in models)
    return entries <= _MOST_ENTRIES and sum(map(run.branches, requirements)) <= _MOST_BRANCHES
