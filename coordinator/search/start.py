"""The design that a search starts from: the simplest that could work."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from agents.laws.bands import fullness_of
from agents.laws.widths import LinearLaws
from common import tuning
from common.problem.build import with_timeline
from common.stl.tree import Logic
from common.timeline import Timeline
from common.tubes.law import Law
from common.tubes.program import leaves_of
from coordinator.context import Context
from coordinator.contracts import approximations, effort
from coordinator.laws.gains import with_first_laws
from coordinator.logic.first import choose_logic
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate


def with_laws(context: Context, blank: Iterate, gains: Sequence[Law] = ()) -> Iterate:
    """Laws, unless their `gains` are known, and the narrowest views under which they could work."""
    if not gains and context.options.may_widen and (depth := _first_view(context)):
        blank = replace(blank, approximation=approximations.viewed(depth))
    if not blank.approximation.linear:
        return blank
    with context.journal.timing("gains"):
        design = with_first_laws(context, blank, gains=gains)
    if gains or not context.options.may_widen or not _is_hopeless(context, design):
        return design
    viewed = next(on_wider_views(context, design), design)
    return design if viewed.laws and viewed.laws.unbounded else viewed


def _first_view(context: Context) -> int:
    """Laws that are given, and links, are about the closed loop; so they start with a view.

    So does a dense network, whose contracts take longer to find than its whole closed loop. But
    templates are tried first, since the user asked for them.
    """
    network, models = context.instance.network, context.instance.network.models
    wanted = network.is_determined or any(model.law for model in models)
    has_links = any(model.sensor and model.sensor.arrivals for model in models)
    if context.instance.boxed or not (wanted or has_links or effort.is_dense(context.instance)):
        return 0
    return next(context.instance.views.depths(exact=network.is_determined), 0)


def _overfills(context: Context, laws: LinearLaws) -> bool:
    return bool(laws.unbounded or fullness_of(context.instance.problems, laws.widths).max() > 1)


def _is_hopeless(context: Context, design: Iterate) -> bool:
    """Whether the widths alone show that the contracts on the border will not do."""
    laws = design.laws
    if laws is None or laws.general:
        return False
    overfilled = np.flatnonzero(fullness_of(context.instance.problems, laws.widths) > 1).tolist()
    share = 1 - tuning.BORDER_MATTERS
    return bool(laws.unbounded) or any(
        (laws.own_widths[k] < share * laws.widths[k]).any() for k in overfilled
    )


def on_wider_views(context: Context, design: Iterate) -> Iterator[Iterate]:
    """Views of twice the depth in turn, but for those whose borders still overfill the bands."""
    instance, laws = context.instance, design.laws
    depths = [own for own in instance.views.depths() if own > design.approximation.view]
    gains = laws.gains if laws and laws.is_viewed else ()
    for depth in depths if instance.graph.has_neighbours else ():
        context.journal.begin("views")
        viewed = replace(design, approximation=approximations.viewed(depth))
        with context.journal.timing("gains"):
            design = with_first_laws(context, viewed, gains=gains)
            assert design.laws is not None
            if laws and _overfills(context, design.laws) and not _overfills(context, laws):
                design = with_first_laws(context, viewed, gains=laws.gains)  # these fit already
        assert design.laws is not None
        gains, own = design.laws.gains, fullness_of(instance.problems, design.laws.own_widths).max()
        if 1 < own < np.inf:  # the border is not what overfills them
            yield design
            return
        if depth == depths[-1] or not _overfills(context, design.laws):
            yield design


def on_timeline(
    context: Context, design: Iterate, timeline: Timeline, *, repeated: bool = False
) -> tuple[Context, Iterate]:
    """The design on another timeline, with its laws where they fit.

    Its logic is chosen anew, unless it is to be `repeated` and the new loop allows that.
    """
    before, laws, gains = context.instance, design.laws, list[Law]()
    context = replace(context, instance=before.of_same_kind(with_timeline(before.plant, timeline)))
    context.journal.note(
        f"trying a transient of {timeline.start} steps and a loop of {timeline.period}"
    )
    scales = [np.concatenate(list(own.scales)) for own in (before, context.instance)]
    if laws and scales[0].shape == scales[1].shape and np.allclose(scales[0], scales[1], atol=0):
        steps = before.plant.timeline.steps(timeline.horizon)
        gains = [law.at_steps(steps) for law in laws.gains]
    blank = Iterate.blank(context.instance, design.approximation)
    moved = with_laws(context, blank, gains)
    logic = _repeated_logic(before, design, context.instance) if repeated else None
    return context, with_logic(context, moved) if logic is None else moved.updated(logic)


def _repeated_logic(before: Instance, design: Iterate, after: Instance) -> dict[int, Logic] | None:
    """What holds at each step is what held at the step that it repeats."""
    logic = {}
    for r in after.requirements:
        if tree := after.tree(r):
            held = set(leaves_of(before.formulas[r], design.logic[r]))
            steps = map(before.plant.timeline.wrap, tree.step.tolist())
            leaves = zip(steps, tree.atom.tolist(), strict=True)
            merits = tree.evaluate(np.array([leaf in held for leaf in leaves], float))
            if not merits[-1]:
                return None
            logic[r] = tree.select(merits)
    return logic


def with_logic(context: Context, design: Iterate) -> Iterate:
    with context.journal.timing("logic"):
        return choose_logic(context, design)
