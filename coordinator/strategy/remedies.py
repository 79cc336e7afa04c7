"""What is tried when. The first remedy that applies and is not spent runs next."""

from dataclasses import replace

from coordinator.context import Context
from coordinator.network.iterate import Iterate
from coordinator.strategy import approximations, closing, feasibility, margin, violation
from coordinator.strategy.attempt import Attempt, Conclusion, Remedy

REMEDIES = (
    # For ever, when the linear laws' tubes grow without end: general tubes, or else the reason.
    Remedy("closing", closing.is_open, closing.by_closing),
    # A round is one warm LP for each subsystem whose contracts moved.
    Remedy("subgradient rounds", feasibility.can_descend, feasibility.by_subgradients),
    # For a large network of linear laws: one joint program, which finds the margin as well.
    Remedy("roomiest plan", margin.one_program_must_do, margin.by_roomiest_plan),
    # Newton rounds or one LP, over a region around the stall that grows as needed.
    Remedy("joint program", lambda _, __: True, feasibility.by_joint_program),
    # Under linear laws: one small joint program, which may show that no feedback can help.
    Remedy("relaxation", feasibility.can_relax, feasibility.by_relaxation),
    # Under linear laws: a few small joint programs, each with gains steered by the last's duals.
    Remedy("better gains", lambda _, a: a.iterate.laws is not None, feasibility.by_better_gains),
    # Mixed-integer searches, each followed by a joint program.
    Remedy("other logic", lambda _, a: a.shortfall is not None, feasibility.by_other_logic),
    # A joint program in which only those that linear laws leave short have general tubes.
    Remedy(
        "general tubes where short", feasibility.can_mix, feasibility.by_general_tubes_where_short
    ),
    # General tubes, a longer memory, or exact couplings. The remedies above get another turn.
    Remedy("richer tubes", approximations.can_be_richer, approximations.by_richer_tubes),
    # Nothing meets the formula: say so, with the reason.
    Remedy("infeasibility", lambda _, a: a.breach is not None, violation.prove_infeasible),
    Remedy("least violation", lambda _, __: True, violation.least_violation),
)


def conclude(context: Context, iterate: Iterate) -> Conclusion:
    """Step 2: a satisfying certificate, or else the least violation, or else a proof."""
    state: Attempt | Conclusion = Attempt(iterate)
    while isinstance(state, Attempt):
        remedy = next(
            r for r in REMEDIES if r.name not in state.spent and r.applies(context, state)
        )
        context.journal.reach(state.iterate)
        state = remedy.run(context, replace(state, spent=state.spent | {remedy.name}))
    return state
