"""How coarse the tubes are: cheap ones first, and richer ones when those are not enough."""

from dataclasses import replace

import numpy as np

from common import limits, tuning
from common.certificate.tubes import Reduction
from common.channels import Entry, fixed_generators
from common.errors import InputError
from common.problem.model import Model, Network
from common.tubes.assumption import Assumption
from common.tubes.local import WHOLE_VIEW, LocalProblem, TubeApproximation
from coordinator.context import Context
from coordinator.network.instance import Instance
from coordinator.options import Options
from coordinator.runtime.checkpoint import Snapshot


def needs_laws(network: Network) -> bool:
    """Whether some subsystem needs its linear law: to run it, or to draw its envelope."""
    return not all(model.is_ideal for model in network.models)


def first(network: Network, options: Options) -> TubeApproximation:
    """The tubes that a run starts with."""
    memory, models = options.memory, network.models
    templated = [model for model in models if model.has_template]
    measured = [model.name for model in models if model.sensor]
    if measured and options.feedback == "general":
        raise InputError(
            f"feedback: general tubes need the exact state, and subsystem '{measured[0]}' has a "
            "sensor; use auto or linear feedback"
        )
    guarded = [model.name for model in models if model.guarded]
    if guarded and options.feedback == "general":
        raise InputError(
            f"subsystem '{guarded[0]}' is guarded: its backup is a linear law; "
            "expected no general feedback"
        )
    if unfit := [model.name for model in templated if not model.is_ideal]:
        raise InputError(
            f"subsystem '{unfit[0]}': with forever, a sensor, a given law, a guard or a model "
            "error it needs a box contract; remove its template"
        )
    if templated and options.feedback == "linear":
        raise InputError(
            f"feedback: linear laws need box contracts, and subsystem '{templated[0].name}' has a "
            "template; remove it, or use general feedback"
        )
    if options.view not in ("auto", 0):
        return viewed(WHOLE_VIEW if options.view == "all" else int(options.view))
    long = options.feedback == "auto" and network.horizon > tuning.SHORT_HORIZON
    if options.feedback == "linear" or needs_laws(network) or (long and not (templated or memory)):
        return linear(network, options)
    return first_general(network.horizon, options)


def linear(network: Network, options: Options) -> TubeApproximation:
    """Those of linear laws with no view."""
    few = max(_generators(model, boxed=False) for model in network.models) <= tuning.FEW_GENERATORS
    boxed = options.couplings == "boxed" or (options.couplings == "auto" and not few)
    return TubeApproximation(Reduction(boxed, 0), linear=True)


def viewed(depth: int) -> TubeApproximation:
    return TubeApproximation(Reduction(boxed=False), linear=True, view=depth)


def first_general(horizon: int, options: Options) -> TubeApproximation:
    if (memory := options.memory) is None:
        memory = tuning.SHORT_MEMORY if horizon > tuning.SHORT_HORIZON else 0
    return TubeApproximation(Reduction(options.couplings != "exact", memory))


def _generators(model: Model, boxed: bool) -> int:
    """The most generators that a tube with full memory ends with, or a few more."""
    own = fixed_generators(model, Entry.STATES).shape[-1] + model.n
    return model.horizon * int(own + (0 if boxed else model.inflow.shape[-1]))


def general_tube_fits(model: Model) -> bool:
    entries = 2 * tuning.LONG_MEMORY * _generators(model, boxed=True) * len(model.signals)
    return entries <= limits.TUBE_SIZE.most


def allowed(saved: Snapshot, options: Options) -> bool:
    """Whether a checkpoint's tubes, and those of its certificate, are of the kind now asked for."""
    network = saved.network
    if needs_laws(network) and options.feedback == "general":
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
    laws = "these linear laws" + (" and guards' contracts" if instance.network.has_guards else "")
    if tubes.view:
        reach = "the whole network" if tubes.view == WHOLE_VIEW else f"{tubes.view} couplings"
        return f"{laws}, and a view of {reach}"
    boxes = all(problem.contract.template is None for problem in instance.problems)
    return f"{laws}, " * tubes.linear + (
        f"{'box contracts' if boxes else 'the given templates'}, "
        f"{'boxed' if tubes.reduction.boxed else 'exact'} couplings and "
        + (f"a memory of {memory} steps" if (memory := tubes.reduction.memory) else "full memory")
    )


def for_optimizing(context: Context, tubes: TubeApproximation) -> TubeApproximation:
    """The tubes for an optimum, to which a short memory would cost something."""
    if context.options.memory is not None or not tubes.reduction.memory:
        return tubes
    memory = tuning.LONG_MEMORY * (context.instance.network.horizon >= 2 * tuning.LONG_MEMORY)
    return TubeApproximation(Reduction(tubes.reduction.boxed, memory))


def with_exact_couplings(context: Context, tubes: TubeApproximation) -> TubeApproximation | None:
    """None if that changes nothing, or the options forbid it."""
    if not tubes.reduction.boxed or context.options.couplings != "auto":
        return None
    if not any(map(_loses_by_boxing, context.instance.problems)):
        return None
    return replace(tubes, reduction=replace(tubes.reduction, boxed=False))


def richer(context: Context, tubes: TubeApproximation) -> TubeApproximation | None:
    """The next general tubes that could certify more, if the options allow them."""
    if (longer := for_optimizing(context, tubes)) != tubes:
        return longer
    is_short = context.instance.network.horizon <= tuning.LONGEST_FULL_MEMORY
    if tubes.reduction.memory and context.options.memory is None and is_short:
        return TubeApproximation(Reduction(tubes.reduction.boxed, 0))
    return with_exact_couplings(context, tubes)


def is_richest(context: Context, tubes: TubeApproximation) -> bool:
    """Whether the options allow no tubes that could do better."""
    return not tubes.linear and richer(context, tubes) is None


def general(context: Context) -> list[TubeApproximation]:
    """The general tubes that may take over from linear laws, the cheapest first.

    A short memory would only lose what those have. But on a cycle, most of the gain is from
    feedback that rests while an input is on its limit, which the shortest memory finds many times
    sooner. There the memory must fill before the loop starts.
    """
    options, timeline = context.options, context.instance.plant.timeline
    if not timeline.is_endless:
        return [for_optimizing(context, first_general(timeline.horizon, options))]
    memories = [max(min(options.memory or tuning.LOOP_MEMORY, timeline.start - 2), 1)]
    if timeline.period > 1 and options.memory is None:
        memories.insert(0, 1)
    return [TubeApproximation(Reduction(options.couplings == "boxed", own)) for own in memories]


def _loses_by_boxing(problem: LocalProblem) -> bool:
    """Whether some neighbour's signal moves several states, besides points between steps."""
    model, first = problem.model, len(problem.model.own_states)
    own, every = (Assumption(problem, TubeApproximation(Reduction(b))) for b in (True, False))
    theirs = every.directions[..., own.directions.shape[-1] :]
    moved = np.delete(theirs, slice(first, first + model.between), -2)
    return bool((np.count_nonzero(moved, axis=-2) > 1).any())
