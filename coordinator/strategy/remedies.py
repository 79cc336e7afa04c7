"""What is tried when. The first remedy that applies and is not spent runs next."""

import functools
from dataclasses import replace

from coordinator.context import Context
from coordinator.network.iterate import Iterate
from coordinator.strategy import (
    approximations,
    checking,
    closing,
    feasibility,
    margin,
    optimizing,
    violation,
    widening,
)
from coordinator.strategy.attempt import Attempt, Conclusion, Remedy


def _settled(context: Context, state: Attempt | Conclusion) -> Attempt | Conclusion:
    """After every remedy that could still bring a satisfying certificate."""
    while isinstance(state, Attempt) and (remedy := _next(context, state)) not in _GIVING_UP:
        state = _applied(context, remedy, state)
    return state


_by_wider_views = functools.partial(widening.by_wider_views, _settled)

REMEDIES = (
    # When the tubes of linear laws overfill their bands because of the contracts.
    Remedy("views at once", widening.is_hopeless, _by_wider_views),
    # For ever, when the linear laws' tubes grow without end: general tubes, or else the reason.
    Remedy("closing", closing.is_open, closing.by_closing),
    # When there is nothing to design, and all is in view: the answer takes no program.
    Remedy("given laws", lambda c, a: checking.is_exact(c, a.iterate), checking.by_running),
    # For a dense network that is wholly in view: no program, if the laws alone will do.
    Remedy("plan at rest", checking.may_rest, checking.by_resting),
    # For a large plan under linear laws: the problem's own objective at once.
    Remedy("best plan", optimizing.can_go_straight, optimizing.by_best_plan),
    # A round is one warm LP for each subsystem whose contracts moved.
    Remedy("subgradient rounds", feasibility.can_descend, feasibility.by_subgradients),
    # For a large network of linear laws: one joint program, which finds the margin as well.
    Remedy("roomiest plan", margin.one_program_must_do, margin.by_roomiest_plan),
    # Newton rounds or one LP, over a region around the stall that grows as needed.
    Remedy("joint program", lambda _, __: True, feasibility.by_joint_program),
    # For ever: one joint program whose plans need not close their loops.
    Remedy("longer transient", closing.may_need_longer, closing.by_longer_transient),
    # Under linear laws: one small joint program, which may show that no feedback can help.
    Remedy("relaxation", feasibility.can_relax, feasibility.by_relaxation),
    # Under linear laws: a few small joint programs, each with gains steered by the last's duals.
    Remedy("better gains", lambda _, a: a.iterate.laws is not None, feasibility.by_better_gains),
    # Mixed-integer searches, each followed by a joint program.
    Remedy("other logic", lambda _, a: a.shortfall is not None, feasibility.by_other_logic),
    # Linear laws that are designed, and followed, on ever wider views.
    Remedy("wider views", widening.may_help, _by_wider_views),
    # A joint program in which only those that linear laws leave short have general tubes.
    Remedy(
        "general tubes where short", feasibility.can_mix, feasibility.by_general_tubes_where_short
    ),
    # General tubes, a longer memory, or exact couplings. The remedies above get another turn.
    Remedy("richer tubes", approximations.can_be_richer, approximations.by_richer_tubes),
)
_GIVING_UP = (
    Remedy("nearest view", widening.view_came_nearer, widening.by_nearest_view),
    Remedy("infeasibility", lambda _, a: a.breach is not None, violation.prove_infeasible),
    Remedy("least violation", lambda _, __: True, violation.least_violation),
)
"""Nothing meets the formula: say so, with the reason."""


def _next(context: Context, attempt: Attempt) -> Remedy:
    unspent = (remedy for remedy in REMEDIES + _GIVING_UP if remedy.name not in attempt.spent)
    return next(remedy for remedy in unspent if remedy.applies(context, attempt))


def _applied(context: Context, remedy: Remedy, attempt: Attempt) -> Attempt | Conclusion:
    context.journal.reach(attempt.iterate)
    return remedy.run(context, replace(attempt, spent=attempt.spent | {remedy.name}))


def conclude(context: Context, iterate: Iterate) -> Conclusion:
    """Step 2: a satisfying certificate, or else the least violation, or else a proof."""
    state: Attempt | Conclusion = Attempt(iterate)
    while isinstance(state, Attempt):
        state = _applied(context, _next(context, state), state)
    return state
