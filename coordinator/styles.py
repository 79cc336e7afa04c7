"""How coarse the tubes are: cheap ones first, and richer ones when those are not enough."""

from collections.abc import Sequence

import msgspec

from common.certificate.tubes import Inflow, Reduction
from common.messages import Brief, Style
from common.problem.model import Network
from coordinator.options import Options
from coordinator.state import State

_SHORT_MEMORY, _LONG_MEMORY = 3, 16
_SHORT_HORIZON, _LONGEST_FULL = 12, 200


def first(network: Network, options: Options) -> Style:
    """The style that a run starts with."""
    memory = options.memory
    if memory is None:
        memory = _SHORT_MEMORY if network.horizon > _SHORT_HORIZON else 0
    return Style(Reduction(options.couplings != "exact", memory))


def allowed(state: State, options: Options) -> bool:
    """Whether a checkpoint's tubes, and those of its certificate, are of the kind now asked for."""
    used = {(state.style.reduction.boxed, state.style.reduction.memory)}
    if state.best:
        stored = msgspec.json.decode(state.best.pieces[0].entry)["reduction"]
        used.add((stored["couplings"] == "boxed", stored["memory"]))
    return all(
        options.couplings in ("auto", "boxed" if boxed else "exact")
        and options.memory in (None, memory)
        for boxed, memory in used
    )


def describe(style: Style, briefs: Sequence[Brief]) -> str:
    """What a proof or a bound in this style is about."""
    boxes = all(brief.terms.template is None for brief in briefs)
    reduction = style.reduction
    return (
        f"{'box contracts' if boxes else 'the given templates'}, "
        f"{'boxed' if reduction.boxed else 'exact'} couplings and "
        + (f"a memory of {reduction.memory} steps" if reduction.memory else "full memory")
    )


def for_optimizing(style: Style, horizon: int, options: Options) -> Style:
    """The style for an optimum, to which a short memory would cost something."""
    if options.memory is not None or not style.reduction.memory:
        return style
    return Style(Reduction(style.reduction.boxed, _LONG_MEMORY * (horizon >= 2 * _LONG_MEMORY)))


def richer(style: Style, briefs: Sequence[Brief], options: Options) -> Style | None:
    """The next style that could certify more, if there is one and the options allow it."""
    reduction, horizon = style.reduction, briefs[0].model.horizon
    if (longer := for_optimizing(style, horizon, options)) != style:
        return longer
    if reduction.memory and options.memory is None and horizon <= _LONGEST_FULL:
        return Style(Reduction(reduction.boxed, 0))
    if reduction.boxed and options.couplings == "auto" and any(map(_loses_by_boxing, briefs)):
        return Style(Reduction(False, reduction.memory))
    return None


def _loses_by_boxing(brief: Brief) -> bool:
    inflow = Inflow(brief.model, [terms.shape for terms in brief.sources], boxed=False)
    return bool(inflow.kept[inflow.own :].any())
