"""What each command does. Each imports only what it needs, and returns its exit code."""

import contextlib
import json
import math
import os
import re
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tubepact
from common.command import tell
from common.errors import InputError, printable
from common.files import check_ours, check_writable, make_folder, write_whole


def warn(notes: list[str] | tuple[str, ...]) -> None:
    for note in notes:
        tell(f"warning: {note}")


def check_new(out: str, force: bool) -> None:
    """Refuse to write over a problem file, which the user may have edited."""
    if os.path.isfile(out) and os.path.getsize(out) and not force:
        raise InputError(f"{out} exists; name another file, or replace it with --force")


def tolerance(arguments: Namespace) -> int:
    from common.results.saving import would_lose_certificate

    problem, out = tubepact.load_problem(arguments.problem), arguments.out
    if out is not None:
        check_writable(out)
    keys = ("method", "feedback", "backend", "time_limit")
    options = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    found = tubepact.tolerance(problem, progress=not arguments.quiet, **options)
    if out is not None and would_lose_certificate(out, found.result.status):
        warn([f"no certificate was found, so {out} keeps its earlier result"])
    elif out is not None:
        found.result.save(out)
    undecided = {"undecided": found.undecided} if math.isfinite(found.undecided) else {}
    if arguments.json:
        refused = found.refused if math.isfinite(found.refused) else None
        listed = {"factor": found.factor, "refused": refused, "binding": found.binding}
        print(json.dumps(listed | undecided))
    else:
        print(printable(str(found)))
    if found.factor is None:
        return 5 if undecided else 3
    return 0


def verify(arguments: Namespace) -> int:
    checked = tubepact.verify(arguments.result)
    if checked:
        from common.results.summary import SAMPLED

        claim = f"the tubes guarantee a robustness of {checked.robustness:.6g}"
        print(f"verified: every claim holds; {claim}" + (f", {SAMPLED}" if checked.sampled else ""))
        if checked.forgiven:
            print(f"  forgiven: {checked.forgiven:.2g} of rounding")
        warn(checked.notes)
        return 0
    print("NOT verified:", *map(printable, checked.failures[:10]), sep="\n  ")
    if len(checked.failures) > 10:
        print(f"  and {len(checked.failures) - 10} more")
    return 3


@contextlib.contextmanager
def _reading(arguments: Namespace) -> Iterator[dict[str, Any]]:
    """The keys for a CSV file. A refusal within this names them as flags."""
    where: dict[str, list[str]] = {}
    for entry in arguments.where:
        column, equals, value = entry.partition("=")
        if not equals:
            raise InputError("--where: expected COLUMN=VALUE")
        where.setdefault(column.strip(), []).append(value)
    keys = {key: getattr(arguments, key) for key in ("decimal", "time", "time_format", "time_unit")}
    try:
        yield keys | {"where": where}
    except InputError as error:
        message = str(error)
        for key in (*keys, "where"):
            message = message.replace(f"with `{key}`", f"with --{key.replace('_', '-')}")
        raise InputError(message) from None


def monitor(arguments: Namespace) -> int:
    formula = arguments.formula
    if formula.lower().endswith((".toml", ".json")) and os.path.exists(formula):
        formula = tubepact.load_problem(formula)
    if any("=" not in entry for entry in arguments.define):
        raise InputError("--define: expected NAME=FORMULA")
    pairs = (entry.split("=", 1) for entry in arguments.define)
    define = {name.strip(): text for name, text in pairs}
    with _reading(arguments) as keys:
        score = tubepact.monitor(formula, arguments.trace, dt=arguments.dt, define=define, **keys)
    warn(score.notes)
    if arguments.out is not None:
        from common.sheets.writing import write_csv

        write_csv(arguments.out, {"robustness": score.by_step}, arguments.dt)
    if arguments.json:
        robustness = score.robustness if math.isfinite(score.robustness) else None
        print(json.dumps({"robustness": robustness, "satisfied": score.satisfied}))
    else:
        print(f"{'not ' * (not score.satisfied)}satisfied: robustness {score.robustness:.9g}")
    return 3 if arguments.check and not score.satisfied else 0


def simulate(arguments: Namespace) -> int:
    from common.sheets.writing import MARK, write_csv
    from tubepact.analysis.simulation import KINDS

    kind = arguments.disturbance
    if kind not in KINDS and not os.path.exists(kind):
        raise InputError(
            f"--disturbance: expected {', '.join(KINDS)} or a CSV file; found '{kind}'"
        )
    result = tubepact.load_result(arguments.result)
    if result.robustness is not None and (failures := tubepact.verify(result).failures):
        tell(f"the result fails its check, so nothing is simulated: {failures[0]}")
        return 3
    with _reading(arguments) as keys:
        done = tubepact.simulate(
            result,
            kind,
            runs=arguments.runs,
            seed=arguments.seed,
            steps=arguments.steps,
            progress=not arguments.quiet,
            policies=arguments.policy,
            **keys,
        )
    warn(done.notes)
    under = kind if kind in KINDS else "recorded"
    print(f"runs               {len(done.traces)}, under {under} disturbances")
    print(f"lowest robustness  {done.robustness:.9g}\nguaranteed         {done.guarantee:.9g}")
    paths = []
    if arguments.all is not None:
        make_folder(arguments.all)
        paths = [Path(arguments.all, f"run{run + 1}.csv") for run in range(len(done.traces))]
    for path in paths:
        check_writable(path)
        check_ours(path, MARK, "move it, or name another folder with --all")
    if arguments.out is not None:
        done.save(arguments.out)
        print(f"wrote the worst trace to {arguments.out}")
    if paths:
        for path, trace in zip(paths, done.traces, strict=True):
            write_csv(path, trace, done._dt, marked=True)
        print(f"wrote every trace to {arguments.all}, worst first")
    if not done.notes and done.robustness < done.guarantee - 1e-6 * abs(done.guarantee) - 1e-9:
        warn(["a run fell under the guarantee, although the result verifies; please report this"])
        return 3
    return 0


def report(arguments: Namespace) -> int:
    out = arguments.out or Path(arguments.result).with_suffix(".html")
    if not arguments.out:
        check_ours(out, b'<span class="status', "name the page with --out")
    folder, kind = arguments.figures, arguments.format
    folder = folder or (kind and Path(out).with_name(f"{Path(out).stem}-figures"))
    written = tubepact.report(
        arguments.result, out, subsystems=arguments.subsystem, figures=folder, format=kind or "png"
    )
    print("wrote", *written)
    return 0


def export(arguments: Namespace) -> int:
    from tubepact.exporters import MARK, checked, written

    result, name = arguments.result, arguments.subsystem
    if name is None:
        result = tubepact.load_result(result)
        names = [model.name for model in result._network.models if model.inputs]
        if len(names) != 1:
            raise InputError(
                f"--subsystem: expected the name of one with inputs: {', '.join(names[:8])}"
            )
        name = names[0]
    stem = re.sub(r"\W+", "_", name).strip("_") or "controller"
    out = arguments.out or f"{stem}.{'py' if arguments.language == 'python' else 'c'}"
    if not arguments.out:
        check_ours(out, MARK, "name the file with --out")
    print("wrote", *written(single := checked(result, name), out, arguments.language))
    if single.status != "satisfied":
        warn(["the result is violated: this controller keeps the hard limits, not the formula"])
    return 0


def example(arguments: Namespace) -> int:
    from tubepact.examples import catalog

    if arguments.name is None:
        for name in catalog.NAMES:
            print(f"{name:16} {catalog.text(name).splitlines()[0][2:]}")
    elif arguments.out is None:
        print(catalog.text(arguments.name), end="")
        warn([f"it reads {name}; --out writes both" for name in catalog.data(arguments.name)])
    else:
        text = catalog.text(arguments.name)
        check_new(arguments.out, arguments.force)
        if arguments.out.lower().endswith(".json"):
            catalog.example(arguments.name).save(arguments.out)
        else:
            for name, content in catalog.data(arguments.name).items():
                beside = Path(arguments.out).with_name(name)
                if not beside.is_file() or beside.read_bytes() != content:
                    check_new(str(beside), arguments.force)
                    write_whole(beside, content)
            write_whole(arguments.out, text)
        print(f"wrote {arguments.out}; solve it with `tubepact run {arguments.out}`")
    return 0
