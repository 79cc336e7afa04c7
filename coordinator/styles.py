"""How coarse the tubes are: cheap ones first, and richer ones when those are not enough."""

from collections.abc import Sequence

from common.certificate.tubes import Inflow, Reduction
from common.messages import Brief, Style
from common.problem.model import Network
from coordinator.options import Options

_SHORT_MEMORY, _LONG_MEMORY = 3, 16
_SHORT_HORIZON, _LONGEST_FULL = 12, 200


def first(network: Network, options: Options) -> Style:
    """The style that a run starts with."""
    memory = options.memory
    if memory is None:
        memory = _SHORT_MEMORY if network.horizon > _SHORT_HORIZON else 0
    return Style(Reduction(options.couplings != "exact", memory))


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
