"""Why a problem is not satisfied: who falls short, of what, when, by how much, and the cause.

A cause is given only where it is shown. `formula`, `limits` and `disturbance` need a proof that no
controller of any kind succeeds; see `coordinator.diagnosis.refutation`. `law` and `contracts` need
a solution with less uncertainty: with none at all, and with only the subsystems' own.
"""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from agents.requests import Breaches
from common import tuning
from common.arrays import Table
from common.certificate.guarantee import least_values, span_margins
from common.errors import SolverError
from common.problem.model import limit_text
from common.results.findings import Finding, short_parts
from common.tubes.local import WHOLE_VIEW, TubeApproximation
from coordinator.context import Context
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.solving import Certified, raise_penalty, solve_again
from coordinator.diagnosis import modes
from coordinator.logic.other import best_logic
from coordinator.network.certificate import Certificate
from coordinator.network.instance import Instance
from coordinator.network.spans import leaf_scales
from coordinator.runtime.budget import StoppedError
from coordinator.runtime.journal import Journal

if TYPE_CHECKING:
    from coordinator.diagnosis.refutation import Refuter

_SLACKS = ("state_set", "input_set", "state contract", "input contract", "spec", "spec")
"""By `Kind`."""


def shortfalls(instance: Instance, best: Certificate) -> list[Table]:
    """What a certificate falls short of, with no search for the cause."""
    short = [r for r, score in enumerate(best.guarantee.scores) if not score.satisfied]
    return _entries(instance, best, short, {}, None)


def violated(context: Context, best: Certified, solution: JointSolution | None) -> list[Table]:
    """What a certificate falls short of. The cause needs the solution behind it."""
    instance, scores = context.instance, best.certificate.guarantee.scores
    short, causes = [r for r, score in enumerate(scores) if not score.satisfied], {}
    if solution is not None:
        known, rewards = solution, dict.fromkeys(solution.short(), 1.0)

        def still_short(tubes: TubeApproximation) -> list[int]:
            objective = JointObjective("shortfall", "diagnosis", tubes, tuning.MARGIN, rewards)
            found = best_logic(context, solve_again(context, known, objective))
            while found.violation() > 10 * found.tolerance:  # a limit gave way to the formula
                if (kept := raise_penalty(context, found)) is found:
                    return list(rewards)
                found = best_logic(context, kept)
            return found.short()

        met = (r for r in short if r not in rewards)
        causes = {r: "rounding" for r in met if _is_rounding(instance, best, r)}
        held = frozenset(instance.requirements).difference(short)
        questions = {r: (instance.graph.owners[r], [r]) for r in short if r in rewards}
        causes |= _causes(context, solution, questions, held, "formula", still_short)
    return _entries(instance, best.certificate, short, causes, solution)


def _entries(
    instance: Instance,
    best: Certificate,
    short: list[int],
    causes: dict[int, str],
    solution: JointSolution | None,
) -> list[Table]:
    entries = []
    for r in short:
        conflicts = [] if solution is None else _conflicts(instance, solution, r)
        is_decided = (tree := instance.tree(r)) is not None and not tree.leaves
        cause = "formula" if is_decided else causes.get(r, "unknown")
        for found in _findings(instance, best, r):
            entries.append(_entry(instance, r, found, cause) | {"conflicts": conflicts})
    return worst_first(entries)


def infeasible(context: Context, proof: JointSolution) -> list[Table]:
    """The hard limits that cannot be kept."""
    instance, objective = context.instance, proof.objective

    def still_breaching(tubes: TubeApproximation) -> list[int]:
        return solve_again(context, proof, replace(objective, approximation=tubes)).breaching()

    views = proof.region.views(proof.iterate)
    own = {k: (views[k], proof.blocks[k].x) for k in proof.breaching()}
    findings = context.agents.ask(Breaches(objective.approximation, proof.tolerance), own)
    questions = {k: ([k], list[int]()) for k in findings}
    causes = _causes(context, proof, questions, frozenset(), "limits", still_breaching)
    entries = [
        _entry(instance, k, found, causes.get(k, "unknown"))
        | {"conflicts": _conflicts(instance, proof, k, found)}
        for k, listed in findings.items()
        for found in listed
    ]
    return worst_first(entries)


def _refuter(context: Context, held: frozenset[int], work: float) -> "Refuter | None":
    from common.problem.stated import stated
    from coordinator.diagnosis.refutation import Refuter

    plant = stated(context.instance.plant)
    return Refuter(context, plant, held, work) if plant else None


def is_refuted(context: Context, nearest: JointSolution) -> bool:
    """Whether some requirement that falls short is shown to be beyond any controller."""
    if not context.options.has_joint_programs:
        return False
    refuter = _refuter(context, frozenset(context.instance.requirements), tuning.QUICK_PROOF_WORK)
    short, owners = nearest.short(), context.instance.graph.owners
    return refuter is not None and any(
        refuter.refutes(owners[r], [r], disturbed=kind) for kind in (False, True) for r in short
    )


def unfinished(instance: Instance, journal: Journal) -> list[Table]:
    """What was being tried. Only subsystems that this very activity left short are named.

    Their shortfalls are in scaled units, since no tube is fixed yet.
    """
    entries = []
    for k, subgradient in journal.short.items():
        kind, step, amount = subgradient.worst
        finding = Finding(_SLACKS[kind], "still being negotiated", step, amount)
        entries.append(_entry(instance, k, finding, "unknown"))
    return worst_first(entries) or stopped_in(journal.activity)


def stopped_in(activity: str) -> list[Table]:
    """The diagnosis of a stopped run that names no subsystem."""
    return [modes.entry("", "the network", f"stopped in {activity}", "unknown")]


def _findings(instance: Instance, certificate: Certificate, requirement: int) -> list[Finding]:
    plant, level = instance.plant, instance.plant.min_robustness
    if instance.span(requirement):
        span = plant.spans[requirement - instance.count]
        margins = span_margins(span, [part.verdict for part in certificate.parts], plant.horizon)
        return short_parts(span, margins.proved.T, level)
    model, score = plant.models[requirement], certificate.guarantee.scores[requirement]
    assert model.formula is not None
    tubes = functools.cache(lambda k: certificate.parts[k].tube(plant.models[k]))
    values = least_values(plant, tubes, requirement, model.formula.matrix) + model.formula.by_step
    if score.stored >= level:  # only the rounding stands in its way
        values -= max(score.stored - score.robustness, 0) * 1.001
    return short_parts(model.formula, values.T, level)


def _causes(
    context: Context,
    solution: JointSolution,
    questions: dict[int, tuple[list[int], list[int]]],
    held: frozenset[int],
    undisturbed: str,
    still_short: Callable[[TubeApproximation], list[int]],
) -> dict[int, str]:
    """Each question has some owners, and the requirements that they must meet beside the held."""
    causes, models = dict[int, str](), context.instance.network.models
    refuter = functools.cache(lambda: _refuter(context, held, tuning.PROOF_WORK))

    def refuted(among: list[int], *, disturbed: bool) -> list[int]:
        """Each alone, and then the rest together, since they may conflict with one another."""
        if not among or (own := refuter()) is None:
            return []
        left = {r for r in among if not own.refutes(*questions[r], disturbed=disturbed)}
        # An undisturbed plan may have met others at the expense of these.
        rest = [r for r in questions if left and (r in left or not (disturbed or r in causes))]
        owners, asked = ([item for r in rest for item in questions[r][part]] for part in (0, 1))
        together = len(rest) > 1 and own.refutes(owners, asked, disturbed=disturbed)
        return [r for r in among if together or r not in left]

    def unexplained(tubes: TubeApproximation) -> list[int]:
        """Those with no cause yet that fall short with these tubes too."""
        some = set(still_short(tubes)) if questions.keys() - causes.keys() else set()
        return [r for r in questions if r in some and r not in causes]

    with contextlib.suppress(StoppedError, TimeoutError, SolverError):
        causes |= dict.fromkeys(hard := unexplained(TubeApproximation(spread="none")), "unknown")
        causes |= dict.fromkeys(refuted(hard, disturbed=False), undisturbed)
        # Tubes of no width still count a series' error against each predicate.
        left = [r for r in hard if causes[r] == "unknown" and _reads_an_error(context.instance, r)]
        able = [r for r in left if (own := refuter()) and own.meets_undisturbed(*questions[r])]
        causes |= dict.fromkeys(refuted(able, disturbed=True), "disturbance")
        alone = unexplained(replace(solution.objective.approximation, spread="own"))
        causes |= dict.fromkeys(alone, "law")
        causes |= dict.fromkeys(refuted(alone, disturbed=True), "disturbance")
        # A lone subsystem has contracts too, on the signals that its model error multiplies.
        coupled = any(j != k for k, model in enumerate(models) for j in model.sources)
        coupled &= solution.objective.approximation.view != WHOLE_VIEW
        causes = dict.fromkeys(questions, "contracts" if coupled else "law") | causes
    return causes


def _reads_an_error(instance: Instance, requirement: int) -> bool:
    formula = instance.formulas[requirement]
    return formula is not None and any(atom.course and atom.course.strays for atom in formula.atoms)


def _is_rounding(instance: Instance, best: Certified, requirement: int) -> bool:
    """Whether what a solution meets is missed by no more than a solver's error."""
    score, leaves = best.certificate.guarantee.scores[requirement], best.iterate.logic[requirement]
    scale = leaf_scales(instance, requirement, leaves)[0].max() if leaves else 0.0
    return bool(instance.plant.min_robustness - score.stored <= tuning.NEAR * scale)


def _conflicts(
    instance: Instance, solution: JointSolution, requirement: int, itself: Finding | None = None
) -> list[Table]:
    """The hard limits of a requirement's owners that stand in its way, by the duals."""
    steps: dict[tuple[str, str, str], list[int]] = {}
    for k in instance.graph.owners[requirement]:
        model = instance.plant.models[k]
        for step, row in solution.blocks[k].binding if k in solution.blocks else ():
            constraint, detail = limit_text(model, step, row)
            if itself is None or detail != itself.detail:
                steps.setdefault((model.name, constraint, detail), []).append(step)
    keys = ("subsystem", "constraint", "detail")
    return [dict(zip(keys, key, strict=True)) | {"steps": listed} for key, listed in steps.items()]


def _entry(instance: Instance, requirement: int, finding: Finding, cause: str) -> Table:
    names = [instance.plant.models[k].name for k in instance.graph.owners[requirement]]
    entry = {"subsystem": names[0], **finding._asdict(), "cause": cause}
    return entry | ({"subsystems": names} if len(names) > 1 else {})


def worst_first(entries: list[Table]) -> list[Table]:
    return sorted(
        entries, key=lambda entry: (-float(f"{entry['shortfall']:.4g}"), not entry["deadline"])
    )


def of_limits(instance: Instance, findings: dict[int, list[Finding]]) -> list[Table]:
    """The entries for some limits that are left, with no cause yet."""
    return worst_first(
        [_entry(instance, k, own, "unknown") for k, some in findings.items() for own in some]
    )
