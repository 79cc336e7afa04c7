"""A result in a few lines."""

import math
from collections.abc import Sequence

from common.arrays import Table
from common.errors import printable
from common.problem.model import Network
from common.results.record import Answer
from common.timeline import Timeline

CAUSES = {
    "formula": "the formula itself: it cannot be met even without disturbances, that is, "
    "with each at the centre of its set",
    "limits": "the limits themselves: they cannot be kept even without disturbances, that is, "
    "with each at the centre of its set",
    "disturbance": "the disturbance: without it this could be met, and with it no controller can "
    "meet all that is asked",
    "law": "our kind of law: none was found that withstands the uncertainty. It follows one plan "
    "with linear feedback, so it cannot change branch, and an on/off input cannot react; another "
    "kind of controller may succeed",
    "contracts": "the contracts: it fails once they treat neighbours as disturbances; a wider "
    "--view may do better",
    "rounding": "there is no room: the tubes miss it by about the solver's accuracy",
    "unstable": "a mode that is not stable",
    "given": "the closed loop as it is given: some run breaks this. The diagnosis holds the "
    "worst, which `tubepact simulate --disturbance worst` replays if the hard limits are kept",
    "unknown": "not established: no certificate was found, and no proof that there is none",
}
_PROVED = ("formula", "limits", "disturbance", "given")
"""The causes that no design of any kind overcomes."""
_HEADLINES = {
    "satisfied": "certified controllers for {count}",
    "violated": "the formula is not guaranteed; controllers for {count} keep the hard limits",
    "infeasible": "no controllers were found that keep the hard limits",
    "unfinished": "stopped before any answer",
}
SAMPLED = "for the sampled model only, and not between steps"
_SHOWN, _LISTED = 4, 30


def summary(answer: Answer, network: Network) -> str:
    """The status, the figures, what they cover, and what falls short."""
    count = len(network.models)
    status, robustness, cost, _, diagnosis, stats, forgiven, *_ = answer
    counted = f"{count:,} subsystem{'s' * (count != 1)}"
    lines = [f"{status}: {_HEADLINES[status].format(count=counted)}"]
    if robustness is not None and math.isfinite(robustness):
        scope = f", {SAMPLED}" if network.sampled else ""
        if network.mixed_at_steps:
            scope = ", but only at the steps where a predicate mixes states and inputs"
        lines.append(f"  robustness  {robustness:.6g}, guaranteed under every disturbance{scope}")
    elif network.sampled and answer.entries:
        lines.append(f"  robustness  no figure; the limits are guaranteed {SAMPLED}")
    if cost is not None:
        paid = f", over the transient and one lap: {network.timeline.horizon} steps"
        lines.append(f"  cost        {cost:.6g}{paid if network.timeline.is_endless else ''}")
    if network.timeline.is_endless and answer.entries:
        lines.append(f"  for ever    {cycle(network.timeline)}")
    if forgiven:
        lines.append(f"  forgiven    {forgiven:.2g} of rounding, where a margin is zero")
    lines += _coverage(status, stats, diagnosis)
    lines += [f"  note        {note}" for note in network.coverage]
    lines += [f"  warning     {warning}" for warning in stats.get("warnings", ())]
    if "redeploy" in stats and answer.entries:
        changed = _listed(stats["redeploy"]) or "nothing: every controller stays"
        lines.append(f"  deploy      {changed}")
        lines += [f"  removed     {_listed(names)}" for names in [stats.get("removed")] if names]
    seconds = stats["seconds"]
    lines.append(
        f"  time        {seconds['total']:.2f} s (logic {seconds['logic']:.2f}, contracts "
        f"{seconds['contracts']:.2f}); {stats['rounds']} rounds, "
        f"{stats['method']}, {stats['backend']}"
    )
    return printable("\n".join(lines + explain(diagnosis)))


def cycle(loop: Timeline) -> str:
    """A loop in words."""
    repeats = "stay as they are" if loop.period == 1 else f"repeat a cycle of {loop.period} steps"
    return f"from step {loop.start} on, the tubes {repeats}"


def _coverage(status: str, stats: Table, diagnosis: list[Table]) -> list[str]:
    """What the answer does and does not establish."""
    lines, scope = [], stats.get("scope", "the template, couplings and memory that were used")
    if stopped := stats.get("stopped"):
        during = f", in {stats['trying']}" if "trying" in stats else ""
        lines.append(f"  stopped     by the {stopped}{during}")
    if "gap_over_logics" in stats or "gap" in stats:
        lines.append(f"  optimum     {_distance(stats, scope)}")
    if stats.get("view"):
        lines.append(f"  view        {_view(status, stats, diagnosis)}")
    if "freedom" in stats:
        is_kept = stats.get("objective") == "robustness"
        use = "keep this robustness" if is_kept else "may use all robustness that was not asked for"
        share = f"at least {stats['freedom']:.0%} of their bands"
        lines.append(f"  guards      {use}; their contracts take {share}")
    if stats.get("templates_unused"):
        lines.append("  templates   are not used where a linear law keeps or hears the contract")
    if "advice" in stats:
        lines.append(f"  try         {stats['advice']}")
    if stats.get("logic_cut_short"):
        lines.append("  logic       its search was cut short, so a better one may exist")
    if wrong := stats.get("usage", {}).get("wrong_duals"):
        lines.append(
            f"  solver      {stats['solver']} gave wrong duals for {wrong:,} programs, which "
            "another solver then solved"
        )
    if stats.get("short_transient"):
        lines.append(
            "  transient   the plan is short of time for its loop: a longer horizon may help"
        )
    if stats.get("improved") is False and not stats.get("close"):
        lines.append("  optimizing  improved nothing: this is the first certificate that was found")
    if stats.get("optimized") is False:
        lines.append("  optimizing  was not done again; a run without --from may find better")
    if "shortfall_bound" in stats and status != "satisfied":
        what = "keep the hard limits" if status == "infeasible" else "meet the best logic found"
        lines.append(f"  proved      no tubes {what} with {scope}")
    return lines


def _distance(stats: Table, scope: str) -> str:
    """How far the answer can be from the best over all logics."""
    what = f"the {stats.get('objective', 'answer')}"
    if stats.get("gap_over_logics") is not None:
        gap = stats["gap_over_logics"]
        return f"{what} is within {gap:.3g} of the best over all logics, with {scope}"
    unknown = f"how far {what} is from the best over all logics is not known"
    if "gap" in stats:
        return f"{unknown}; it is within {stats['gap']:.3g} of the best for this one, with {scope}"
    return unknown


def _view(status: str, stats: Table, diagnosis: list[Table]) -> str:
    """Tubes can fail where no run does: on an `or`, with a model error, or between steps."""
    is_refused = status in ("violated", "infeasible")
    if not stats.get("whole_view"):
        wider = "; the exact closed loop was not tried, and a wider --view may help"
        return f"through {stats['view']} couplings" + wider * is_refused
    if is_proved(diagnosis):
        return "the whole network: the exact closed loop fails too"
    fails = ": tubes round the exact closed loop fail too, under the laws given or tried"
    return "the whole network" + fails * (is_refused and not stats.get("stopped"))


def is_proved(diagnosis: list[Table]) -> bool:
    """Whether the diagnosis shows that no design of any kind succeeds."""
    return any(entry["cause"] in _PROVED for entry in diagnosis)


def explain(diagnosis: list[Table]) -> list[str]:
    """The diagnosis in words, with subsystems that fall short of the same thing taken together."""
    groups: dict[tuple[str, str], list[Table]] = {}
    for entry in filter(lambda entry: entry["subsystem"], diagnosis):
        groups.setdefault((entry["constraint"], entry["cause"]), []).append(entry)
    lines: list[str] = []
    said = None
    for (constraint, cause), entries in list(groups.items())[:_SHOWN]:
        worst = entries[0]
        named = (name for own in entries for name in own.get("subsystems", [own["subsystem"]]))
        names = list(dict.fromkeys(named))
        when = "from " if constraint.endswith("_set") else "at "
        when += "its deadline, " * worst["deadline"]
        amount = f"by {worst['shortfall']:.4g} " if worst["shortfall"] else ""
        lines.append(
            f"{_few(names)}: {worst['detail']}"
            if constraint == "forever" or cause == "unstable"
            else f"{_few(names)}: {constraint} falls short {amount}{when}"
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


def _listed(names: Sequence[str]) -> str:
    more = f", and {len(names) - _LISTED:,} more in the result's stats" * (len(names) > _LISTED)
    return ", ".join(names[:_LISTED]) + more


def _few(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1:,} others"


def _steps(steps: list[int]) -> str:
    if len(steps) > 2 and steps[-1] - steps[0] == len(steps) - 1:
        return f"steps {steps[0]} to {steps[-1]}"
    shown = ", ".join(map(str, steps[:8])) + ", ..." * (len(steps) > 8)
    return f"step{'s' * (len(steps) > 1)} {shown}"
