"""How coarse the tubes are: cheap ones first, and richer ones when those are not enough."""

from dataclasses import replace

import numpy as np

from common import limits
from common.certificate.tubes import Reduction
from common.channels import Entry, fixed_generators
from common.errors import InputError
from common.problem.model import Network
from common.tubes.assumption import Assumption
from common.tubes.local import WHOLE_VIEW, LocalProblem, TubeApproximation
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.options import Options
from coordinator.runtime.checkpoint import Snapshot
from coordinator.strategy.attempt import Attempt
from coordinator.strategy.gains import with_first_laws
from coordinator.strategy.reductions import general_reduction

_SHORT_MEMORY, _LONG_MEMORY = 3, 16
_FEW_GENERATORS = 3000
"""Up to this many, a linear law's tube starts with exact couplings."""
_CLOSING = 5
"""How many times longer general tubes take to solve for when they must close on a loop."""
SHORT_HORIZON, _LONGEST_FULL = 12, 200


def keeps_laws(network: Network, options: Options) -> bool:
    """Whether every iterate has linear laws. Some or all may have general tubes in their place."""
    return options.feedback == "linear" or not network.is_ideal


def options_for(network: Network, options: Options) -> Options:
    """No view can follow a guarded subsystem, which may do anything within its contract."""
    return replace(options, view=0) if network.has_guards else options


def first(network: Network, options: Options) -> TubeApproximation:
    """The tubes that a run starts with."""
    memory, models = options.memory, network.featured
    templated = [m for m in models if len(m.seen) and not m.has_box_templates]
    measured = [model.name for model in models if model.sensor]
    if measured and options.feedback == "general":
        raise InputError(
            f"feedback: general tubes need the exact state, and subsystem '{measured[0]}' has a "
            "sensor; use auto or linear feedback"
        )
    guarded = [model.name for model in models if model.guarded]
    if guarded and (options.feedback == "general" or options.view not in ("auto", 0)):
        raise InputError(
            f"subsystem '{guarded[0]}' is guarded: its backup is a linear law, and only its "
            "contract says what it will do; expected no general feedback and no view"
        )
    if not network.is_ideal and templated:
        raise InputError(
            f"subsystem '{templated[0].name}': a problem with forever, a sensor, a guard or a "
            "model error needs box contracts; remove its template"
        )
    if options.feedback == "linear" and templated:
        raise InputError(
            f"feedback: linear laws need box contracts, and subsystem '{templated[0].name}' has a "
            "template; remove it, or use general feedback"
        )
    if options.view not in ("auto", 0):
        if templated:
            raise InputError(
                f"view: it needs box contracts, and subsystem '{templated[0].name}' has a template"
            )
        return viewed(WHOLE_VIEW if options.view == "all" else int(options.view))
    long = options.feedback == "auto" and network.horizon > SHORT_HORIZON
    if keeps_laws(network, options) or (long and not (templated or memory)):
        few = _generators(network, boxed=False) <= _FEW_GENERATORS
        boxed = options.couplings == "boxed" or (options.couplings == "auto" and not few)
        return TubeApproximation(Reduction(boxed, 0), linear=True)
    return first_general(network.horizon, options)


def viewed(depth: int) -> TubeApproximation:
    return TubeApproximation(Reduction(boxed=False), linear=True, view=depth)


def first_general(horizon: int, options: Options) -> TubeApproximation:
    if (memory := options.memory) is None:
        memory = _SHORT_MEMORY if horizon > SHORT_HORIZON else 0
    return TubeApproximation(Reduction(options.couplings != "exact", memory))


def _generators(network: Network, boxed: bool) -> int:
    """The most generators that a tube with full memory ends with, or a few more."""
    return network.horizon * max(
        int(
            fixed_generators(m, Entry.STATES).shape[-1] + m.n + (0 if boxed else m.inflow.shape[-1])
        )
        for m in network.models
    )


def _general_tubes_fit(network: Network) -> bool:
    signals = max(len(model.signals) for model in network.models)
    entries = 2 * _LONG_MEMORY * _generators(network, boxed=True) * signals
    return entries <= limits.TUBE_SIZE.most


def allowed(saved: Snapshot, network: Network, options: Options) -> bool:
    """Whether a checkpoint's tubes, and those of its certificate, are of the kind now asked for."""
    if not network.is_ideal and options.feedback == "general":
        options = replace(options, feedback="auto")  # the laws are kept beside the general tubes
    used = [(saved.iterate.approximation.reduction, saved.iterate.approximation.linear)]
    if saved.best:
        tubes = (part.tube(m) for part, m in zip(saved.best.parts, network.models, strict=True))
        used += {(tube.reduction, tube.gain is not None) for tube in tubes}
    view = WHOLE_VIEW if options.view == "all" else options.view
    return view in ("auto", saved.iterate.approximation.view) and all(
        options.couplings in ("auto", "boxed" if reduction.boxed else "exact")
        and options.memory in (None, reduction.memory)
        and options.feedback in ("auto", "linear" if linear else "general")
        for reduction, linear in used
    )


def describe(tubes: TubeApproximation, instance: Instance) -> str:
    """What a proof or a bound with these tubes is about."""
    if tubes.view:
        reach = "the whole network" if tubes.view == WHOLE_VIEW else f"{tubes.view} couplings"
        return f"these linear laws, and a view of {reach}"
    boxes = all(problem.contract.template is None for problem in instance.problems)
    return "these linear laws, " * tubes.linear + (
        f"{'box contracts' if boxes else 'the given templates'}, "
        f"{'boxed' if tubes.reduction.boxed else 'exact'} couplings and "
        + (f"a memory of {memory} steps" if (memory := tubes.reduction.memory) else "full memory")
    )


def for_optimizing(context: Context, tubes: TubeApproximation) -> TubeApproximation:
    """The tubes for an optimum, to which a short memory would cost something."""
    if context.options.memory is not None or not tubes.reduction.memory:
        return tubes
    memory = _LONG_MEMORY * (context.instance.network.horizon >= 2 * _LONG_MEMORY)
    return TubeApproximation(Reduction(tubes.reduction.boxed, memory))


def richer(context: Context, tubes: TubeApproximation) -> TubeApproximation | None:
    """The next tubes that could certify more, if there are some and the options allow them."""
    options, instance, reduction = context.options, context.instance, tubes.reduction
    if tubes.view:
        return None
    if tubes.linear:
        lossy = any(map(_loses_by_boxing, instance.problems))
        if reduction.boxed and options.couplings == "auto" and lossy:
            return TubeApproximation(Reduction(False, 0), linear=True)
        may_leave = not keeps_laws(instance.network, options) and _general_tubes_fit(instance.plant)
        return general(context) if may_leave else None
    if (longer := for_optimizing(context, tubes)) != tubes:
        return longer
    if reduction.memory and options.memory is None and instance.network.horizon <= _LONGEST_FULL:
        return TubeApproximation(Reduction(reduction.boxed, 0))
    lossy = any(map(_loses_by_boxing, instance.problems))
    if reduction.boxed and options.couplings == "auto" and lossy:
        return TubeApproximation(Reduction(False, reduction.memory))
    return None


def general(context: Context) -> TubeApproximation:
    """The general tubes that follow linear laws. A short memory would only lose what those have."""
    options, network = (
        replace(context.options, feedback="general", view=0),
        context.instance.network,
    )
    if not network.is_ideal:
        return TubeApproximation(general_reduction(network, options))
    return for_optimizing(context, first(context.instance.plant, options))


def without_laws(
    context: Context, iterate: Iterate, seconds: float, memory: int | None = None
) -> Iterate | None:
    """With general tubes for all that have no sensor, if that is estimated to take no longer."""
    tubes, models, laws = general(context), context.instance.network.models, iterate.laws
    some = [k for k, model in enumerate(models) if not (model.sensor or model.guarded)]
    if memory is not None:
        tubes = replace(tubes, reduction=replace(tubes.reduction, memory=memory))
    if (
        laws is None
        or laws.general
        or laws.is_viewed
        or context.options.feedback == "linear"
        or not some
    ):
        return None
    slower = _CLOSING if context.instance.network.timeline.is_endless else 1
    if slower * min(effort.seconds(Region(context.instance, some), tubes)) > seconds:
        return None
    context.journal.begin("richer tubes")
    return replace(iterate, laws=replace(laws, general=dict.fromkeys(some, tubes.reduction)))


def patience(context: Context) -> float:
    """The estimated seconds that general tubes may take, when linear laws fall short."""
    return max(tuning.GENERAL_SECONDS, (context.options.time_limit or 0) / 10)


def _loses_by_boxing(problem: LocalProblem) -> bool:
    """Whether some neighbour's signal moves several states, besides points between steps."""
    model, first = problem.model, len(problem.model.own_states)
    own, every = (Assumption(problem, TubeApproximation(Reduction(b))) for b in (True, False))
    theirs = every.directions[..., own.directions.shape[-1] :]
    moved = np.delete(theirs, slice(first, first + model.between), -2)
    return bool((np.count_nonzero(moved, axis=-2) > 1).any())


def can_be_richer(context: Context, attempt: Attempt) -> bool:
    """General tubes that would take far longer than linear laws' answer did must be asked for."""
    tubes = richer(context, attempt.iterate.approximation)
    if tubes is None or tubes.linear or not attempt.iterate.laws or attempt.shortfall is None:
        return tubes is not None
    if min(effort.seconds(Region.whole(context.instance), tubes)) <= patience(context):
        return True
    context.journal.stats["advice"] = "--feedback general, which may do better but takes far longer"
    return False


def by_richer_tubes(context: Context, attempt: Attempt) -> Attempt:
    """The same logic and contracts with the next tubes. Subgradients had their turn."""
    tubes = richer(context, attempt.iterate.approximation)
    assert tubes is not None
    context.journal.begin("richer tubes")
    iterate = replace(attempt.iterate, approximation=tubes, laws=None)
    if tubes.linear:
        iterate = with_first_laws(context, iterate)
    spent = attempt.spent & {"views at once", "wider views"} | {"subgradient rounds"}
    return Attempt(iterate, spent=spent, viewed=attempt.viewed)
