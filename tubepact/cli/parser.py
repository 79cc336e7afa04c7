"""The `tubepact` command: its arguments and their help."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

import tubepact
from common.files import protecting_inputs
from coordinator import run
from tubepact.cli import commands, importing

_DESCRIPTION = """\
Certified decentralized controllers for networks of coupled, disturbed linear systems, from
Signal Temporal Logic. To begin:

  tubepact example tank --out tank.toml
  tubepact run tank.toml --out result.json
  tubepact report result.json"""
_RESULT = {"metavar": "RESULT.json", "help": "a file written by `tubepact run --out`"}
_QUIET = {"action": "store_true", "help": "show no progress"}
_FORCE = {"action": "store_true", "help": "replace the file if it exists"}


def _command(
    group: Any, name: str, act: Callable[[argparse.Namespace], int], brief: str, description: str
) -> Any:
    parser = group.add_parser(
        name,
        help=brief,
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(act=act)
    return parser


def _reading(add: Callable[..., object]) -> None:
    """How a CSV file is read, where it leaves that in doubt."""
    add("--decimal", choices=[".", ","], metavar="MARK", help="the CSV's decimal mark")
    add(
        "--time",
        action="append",
        metavar="COLUMN",
        help="the CSV's times; again for a second column; '' takes the rows in order",
    )
    add("--time-format", metavar="FORMAT", help="of the times, such as '%%d/%%m/%%Y %%H:%%M'")
    add("--time-unit", metavar="UNIT", help="of the times: ns, us, ms, s, min, h, d or step")
    add("--where", action="append", default=[], metavar="COLUMN=VALUE", help="the rows to read")


def _sizing(group: Any) -> None:
    add = _command(
        group,
        "tolerance",
        commands.tolerance,
        "find how much disturbance can be certified",
        "Find the largest certified factor on the disturbances, within 1%, and what binds there.\n"
        "Exits 3 if the problem is not certified even with no disturbance,\n"
        "and 5 if the time limit left that open.",
    ).add_argument
    add("problem", metavar="PROBLEM", help="a TOML or JSON problem file")
    add("--json", action="store_true", help='print {"factor": ..., "refused": ..., "binding": ...}')
    add("--out", metavar="RESULT.json", help="write the result at that factor")
    for key in ("method", "feedback", "backend"):
        add(f"--{key}", metavar="NAME", help="as for `run`")
    add("--time-limit", type=float, metavar="SECONDS", help="for each of about ten runs")
    add("--quiet", **_QUIET)


def _checking(group: Any) -> None:
    add = _command(
        group,
        "verify",
        commands.verify,
        "check a result, with no solver",
        "Check every claim in a result file against the problem inside it, in plain arithmetic.\n"
        "Exits 0 when all hold, and 3 when one does not or the result holds no certificate.",
    ).add_argument
    add("result", **_RESULT)

    add = _command(
        group,
        "simulate",
        commands.simulate,
        "run the controllers on the true coupled system",
        "Run the closed loop, and report the lowest robustness beside the guarantee.\n"
        "A recording has a column for each `subsystem.state` that it disturbs, and a row a step. "
        "It is w, which is added to the derivative under zoh, or for a sampled model to the next "
        "state.",
    ).add_argument
    add("result", **_RESULT)
    add(
        "--disturbance",
        default="random",
        metavar="KIND",
        help="random (default), extreme (the sets' corners), worst (a search), or a CSV recording",
    )
    add("--policy", choices=["hostile"], help="what the guarded subsystems wish for: the worst")
    add("--runs", type=int, metavar="N", help="default: 100, or fewer for a large network")
    add("--steps", type=int, metavar="N", help="of each run, for a problem that runs for ever")
    add("--seed", type=int, default=0, metavar="N", help="of the random draws (0)")
    add("--out", metavar="TRACE.csv", help="write the worst trace")
    add("--all", metavar="FOLDER", help="write every trace")
    add("--quiet", **_QUIET)
    _reading(add)

    add = _command(
        group,
        "monitor",
        commands.monitor,
        "score a trace against a formula",
        "Print a trace's robustness and verdict, from its first row. For example:\n\n"
        '  tubepact monitor "F[0,5] G[0,2] (abs(x) <= 1)" trace.csv',
    ).add_argument
    add(
        "formula",
        metavar="FORMULA",
        help="over the column names; or a problem file, for its formulas",
    )
    add("trace", metavar="TRACE.csv", help="a row of names, then a row for each step")
    add("--json", action="store_true", help='print {"robustness": ..., "satisfied": ...}')
    add("--out", metavar="ROBUSTNESS.csv", help="write the robustness from each step on")
    add("--check", action="store_true", help="exit 3 when the formula is not satisfied")
    add(
        "--dt",
        type=float,
        metavar="SECONDS",
        help="for bounds with units; default: from a time column",
    )
    add("--define", action="append", default=[], metavar="NAME=FORMULA", help="name a formula")
    _reading(add)


def _writing(group: Any) -> None:
    add = _command(
        group,
        "report",
        commands.report,
        "draw a result as one HTML page",
        "Write a self-contained page: tubes, signals, the negotiation, the network, the diagnosis.",
    ).add_argument
    add("result", **_RESULT)
    add("--out", metavar="PAGE.html", help="default: beside the result")
    add(
        "--subsystem",
        action="append",
        metavar="NAME",
        help="draw this one; default: the tightest three",
    )
    add("--figures", metavar="FOLDER", help="also write each figure here")
    add("--format", choices=["png", "svg", "pdf"], help="of the figures (png)")

    add = _command(
        group,
        "export",
        commands.export,
        "write a controller as C or Python",
        "Verify a result, then write one subsystem's controller: as C99 with no heap and no\n"
        "library (a .c and a .h), or as a Python module that needs only numpy.",
    ).add_argument
    add("result", **_RESULT)
    add("--subsystem", metavar="NAME", help="needed when several have inputs")
    add("--out", metavar="FILE", help="NAME.c or NAME.py; default: after the subsystem")
    add("--language", choices=["c", "python"], help="default: by the file's name, or else c")


def _starting(group: Any) -> None:
    add = _command(
        group,
        "example",
        commands.example,
        "list the built-in problems, or write one out",
        "With no name, list the built-in problems. With one, print it, commented, to start from.",
    ).add_argument
    add("name", nargs="?", metavar="NAME", help="the problem to write")
    add("--out", metavar="PROBLEM.toml", help="write it here, and not to standard output")
    add("--force", **_FORCE)

    about = "build a problem from another tool's file"
    formats = group.add_parser("import", help=about, description=about)
    matpower = _command(
        formats.add_subparsers(required=True, metavar="FORMAT"),
        "matpower",
        importing.execute,
        "a load-frequency problem from a MATPOWER case",
        "Write a load-frequency problem with one subsystem for each bus, and a spec to edit.",
    )
    importing.add_arguments(matpower)


def dispatch(argv: Sequence[str] | None) -> int:
    """Run one command, and return its exit code."""
    parser = argparse.ArgumentParser(
        "tubepact", description=_DESCRIPTION, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--version", action="version", version=f"tubepact {tubepact.__version__}")
    group = parser.add_subparsers(title="commands", metavar="COMMAND")
    brief = "find controllers and their certificate"
    run.add_arguments(_command(group, "run", run.execute, brief, run.DESCRIPTION))
    for add in (_sizing, _checking, _writing, _starting):
        add(group)
    arguments = parser.parse_args(argv)
    if "act" not in arguments:
        parser.print_help()
        return 0
    with protecting_inputs():
        return int(arguments.act(arguments))
