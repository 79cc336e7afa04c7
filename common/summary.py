"""A result in a few lines."""

import math
from collections.abc import Sequence

from common.arrays import Table
from common.record import Answer

CAUSES = {
    "formula": "the formula itself: it cannot be met even without disturbances",
    "limits": "the limits themselves: they cannot be kept even without disturbances",
    "disturbance": "the disturbance: without it, this could be met",
    "contracts": "the contracts: it fails only for these contracts, which treat neighbours as "
    "disturbances; another template may do better",
    "unknown": "not established: the run stopped first",
}
_HEADLINES = {
    "satisfied": "certified controllers for {count}",
    "violated": "the formula cannot be guaranteed; controllers for {count} keep the hard limits",
    "infeasible": "no controllers keep the hard limits",
    "unfinished": "stopped before any answer",
}
_SHOWN = 4


def summary(answer: Answer, count: int) -> str:
    """The status, the figures, and what falls short, for a network of `count` subsystems."""
    status, robustness, cost, _, diagnosis, stats = answer
    lines = [
        f"{status}: " + _HEADLINES[status].format(count=f"{count:,} subsystem{'s' * (count != 1)}")
    ]
    if robustness is not None and math.isfinite(robustness):
        lines.append(f"  robustness  {robustness:.6g}, guaranteed under every disturbance")
    if cost is not None:
        lines.append(f"  cost        {cost:.6g}")
    if stopped := stats.get("stopped"):
        gap = f"; within {stats['gap']:.3g} of the best for this logic" if "gap" in stats else ""
        lines.append(f"  stopped     by the {stopped}{gap}")
    if "shortfall_bound" in stats and status != "satisfied":
        scope = "the hard limits alone" if status == "infeasible" else "the best logic found"
        lines.append(f"  proved      no contracts of this template exist for {scope}")
    seconds = stats["seconds"]
    lines.append(
        f"  time        {seconds['total']:.2f} s (logic {seconds['logic']:.2f}, contracts "
        f"{seconds['contracts']:.2f}); {stats['rounds']} rounds, "
        f"{stats['method']}, {stats['backend']}"
    )
    return "\n".join(lines + explain(diagnosis))


def explain(diagnosis: list[Table]) -> list[str]:
    """The diagnosis in words, with subsystems that fall short of the same thing taken together."""
    groups: dict[tuple[str, str], list[Table]] = {}
    for entry in diagnosis:
        groups.setdefault((entry["constraint"], entry["cause"]), []).append(entry)
    lines: list[str] = []
    said = None
    for (constraint, cause), entries in list(groups.items())[:_SHOWN]:
        worst = entries[0]
        names = list(
            dict.fromkeys(n for e in entries for n in e.get("subsystems", [e["subsystem"]]))
        )
        when = "from " if constraint.endswith("_set") else "at "
        when += "its deadline, " * worst["deadline"]
        amount = f"by {worst['shortfall']:.4g} " if worst["shortfall"] else ""
        lines.append(
            f"{_few(names)}: {constraint} falls short {amount}{when}"
            f"step {worst['step']} ({worst['detail']})"
        )
        reasons = [
            f"  it conflicts with the {c['constraint'].replace('_set', ' limit')} {c['detail']} "
            f"({c['constraint']}) at {_steps(c['steps'])}"
            for c in worst.get("conflicts", [])[:3]
        ] + [f"  cause: {CAUSES[cause]}"]
        lines += reasons if reasons != said else ["  for the same reason"]
        said = reasons
    if len(groups) > _SHOWN:
        lines.append(f"and {len(groups) - _SHOWN} more, in the result's diagnosis")
    return lines


def _few(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1:,} others"


def _steps(steps: list[int]) -> str:
    if len(steps) > 2 and steps[-1] - steps[0] == len(steps) - 1:
        return f"steps {steps[0]} to {steps[-1]}"
    return (
        f"step{'s' * (len(steps) > 1)} {', '.join(map(str, steps[:8]))}{', ...' * (len(steps) > 8)}"
    )
