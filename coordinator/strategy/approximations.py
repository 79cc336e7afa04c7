"""How coarse the tubes are: cheap ones first, and richer ones when those are not enough."""

from dataclasses import replace

from common.certificate.tubes import Inflow, Reduction
from common.problem.model import Network
from common.tubes.local import LocalProblem, TubeApproximation
from coordinator.context import Context
from coordinator.network.instance import Instance
from coordinator.options import Options
from coordinator.runtime.checkpoint import Snapshot
from coordinator.strategy.attempt import Attempt

_SHORT_MEMORY, _LONG_MEMORY = 3, 16
_SHORT_HORIZON, _LONGEST_FULL = 12, 200


def first(network: Network, options: Options) -> TubeApproximation:
    """The tubes that a run starts with."""
    memory = options.memory
    if memory is None:
        memory = _SHORT_MEMORY if network.horizon > _SHORT_HORIZON else 0
    return TubeApproximation(Reduction(options.couplings != "exact", memory))


def allowed(saved: Snapshot, network: Network, options: Options) -> bool:
    """Whether a checkpoint's tubes, and those of its certificate, are of the kind now asked for."""
    used = [saved.iterate.approximation.reduction]
    used += [saved.best.parts[0].tube(network.models[0]).reduction] if saved.best else []
    return all(
        options.couplings in ("auto", "boxed" if reduction.boxed else "exact")
        and options.memory in (None, reduction.memory)
        for reduction in used
    )


def describe(tubes: TubeApproximation, instance: Instance) -> str:
    """What a proof or a bound with these tubes is about."""
    boxes = all(problem.contract.template is None for problem in instance.layout.problems)
    return (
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
    if (longer := for_optimizing(context, tubes)) != tubes:
        return longer
    if reduction.memory and options.memory is None and instance.network.horizon <= _LONGEST_FULL:
        return TubeApproximation(Reduction(reduction.boxed, 0))
    lossy = any(map(_loses_by_boxing, instance.layout.problems))
    if reduction.boxed and options.couplings == "auto" and lossy:
        return TubeApproximation(Reduction(False, reduction.memory))
    return None


def _loses_by_boxing(problem: LocalProblem) -> bool:
    inflow = Inflow(problem.model, [source.shape for source in problem.sources], boxed=False)
    return bool(inflow.kept[inflow.own :].any())


def can_be_richer(context: Context, attempt: Attempt) -> bool:
    return richer(context, attempt.iterate.approximation) is not None


def by_richer_tubes(context: Context, attempt: Attempt) -> Attempt:
    """The same logic and contracts with the next tubes. Subgradients had their turn."""
    tubes = richer(context, attempt.iterate.approximation)
    assert tubes is not None
    context.journal.begin("richer tubes")
    iterate = replace(attempt.iterate, approximation=tubes)
    return Attempt(iterate, spent=frozenset(["subgradient rounds"]))
