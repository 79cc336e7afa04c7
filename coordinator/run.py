"""`python -m coordinator.run` and `tubepact run`: from a problem file to a result file."""

import argparse
import contextlib
import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

from common.command import INTERRUPTED, as_process, exit_at_once, guarded
from common.errors import InputError, UnreadError
from common.files import check_writable, protecting_inputs

if TYPE_CHECKING:
    from common.problem.model import Network
    from common.results.record import Answer
    from coordinator.options import Options
    from coordinator.runtime.display import Terminal

_T = TypeVar("_T")
_READING_GRACE = 0.5
"""Seconds that reading gets in any case, so that a short run still writes its result."""
DESCRIPTION = """\
Find a controller for each subsystem, and a certificate that the network meets its formula under
every disturbance. With no problem given, solve the ring of 20 load-frequency areas on workers.

exit codes: 0 satisfied, 3 violated, 4 infeasible, 5 unfinished,
            2 bad input, 1 broken environment"""


def _workers(text: str) -> int | str:
    if text != "each" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a number or 'each', found '{text}'")
    return text if text == "each" else int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's arguments."""
    problem = parser.add_mutually_exclusive_group()
    problem.add_argument(
        "problem", nargs="?", metavar="PROBLEM", help="a TOML or JSON problem file"
    )
    problem.add_argument("--ring", type=int, metavar="N", help="solve the ring of N areas instead")
    add = parser.add_argument
    add("--out", metavar="RESULT.json", help="write the result here; NAME.sqlite is indexed")
    add(
        "--from",
        dest="earlier",
        metavar="OLD.json",
        help="keep this result's controllers where they still hold",
    )
    add("--checkpoint", metavar="FILE", help="save here as the run goes, and resume from it")
    add("--time-limit", type=float, metavar="SECONDS", help="then stop, with the best found so far")
    add("--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group("what to solve, and how").add_argument
    add(
        "--objective",
        choices=["satisfy", "robustness", "cost", "nominal"],
        help="overrides the problem's; nominal is the distance from the undisturbed plan",
    )
    add(
        "--method",
        choices=["auto", "distributed", "centralized", "subgradient"],
        help="auto (default): subgradient rounds, then a joint program wherever it is quicker; "
        "subgradient: the rounds alone, as in the paper",
    )
    add(
        "--feedback",
        choices=["auto", "linear", "general"],
        help="auto (default): linear laws past a horizon of 12, and general tubes where they fail",
    )
    add(
        "--view",
        type=lambda text: int(text) if text.isdecimal() else text,
        metavar="auto|N|all",
        help="through how many couplings each follows the exact closed loop; auto (default) widens "
        "where contracts fall short",
    )
    add("--logic", choices=["local", "network"], help="by subsystem (default), or in one program")
    add("--solver", metavar="NAME", help="highs (default), clarabel, ecos, or another of CVXPY's")
    add(
        "--couplings",
        choices=["auto", "boxed", "exact"],
        help="boxed is faster and exact is tighter; auto (default) boxes until that fails",
    )
    add("--memory", type=int, metavar="STEPS", help="box generators older than this; 0 keeps all")
    add = parser.add_argument_group("where to run").add_argument
    add(
        "--backend",
        choices=["auto", "ray", "processes", "serial"],
        help="auto (default) joins a running Ray cluster, or else uses processes where they pay",
    )
    add("--address", metavar="HOST:PORT", help="the Ray cluster to join")
    add("--workers", type=_workers, metavar="N|each", help="default: one a core, as memory allows")
    add("--worker-timeout", type=float, metavar="SECONDS", help="silence that counts as death (30)")


@contextlib.contextmanager
def _stopping_gently(terminal: "Terminal") -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into a request to stop, so that what was found is saved.

    A second one ends the process at once.
    """

    def stop(*_: object) -> None:
        if terminal.stopping:
            if sys.stderr.isatty():
                os.write(2, b"\x1b[?25h\n")  # the live line hid the cursor
            exit_at_once()
        terminal.stopping = True

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        terminal.close()
        for number, handler in before.items():
            signal.signal(number, handler)


def _check_paths(arguments: argparse.Namespace) -> None:
    paths = {
        "the problem": arguments.problem,
        "--out": arguments.out,
        "--checkpoint": arguments.checkpoint,
    }
    taken: dict[str, str] = {}
    for role, path in paths.items():
        if path is not None and (other := taken.setdefault(os.path.realpath(path), role)) != role:
            raise InputError(f"{role}: {path} is also {other}; expected a file of its own")
    for path in filter(None, (arguments.out, arguments.checkpoint)):
        check_writable(path)


def _in_time(work: Callable[[], _T], terminal: "Terminal", deadline: float) -> _T:
    """Read something, unless the run is stopped first. An exact hold can take minutes."""
    from concurrent.futures import wait

    from coordinator.runtime.backends.base import in_background

    reading, patience = in_background(work), time.monotonic() + _READING_GRACE
    while not wait([reading], 0.05).done:
        now = time.monotonic()
        if now > patience and (terminal.stopping or now > deadline):
            raise UnreadError
    return reading.result()


def _solve(
    arguments: argparse.Namespace, options: "Options", terminal: "Terminal", started: float
) -> "tuple[Network, Answer]":
    from common.problem import examples
    from common.problem.build import build, load, with_objective
    from common.results.earlier import read_earlier
    from coordinator.launch import Launch
    from coordinator.reductions.negligible import solved_problem
    from coordinator.runtime.keeper import keeping

    path, deadline = arguments.problem, started + options.seconds
    areas = 20 if arguments.ring is None else arguments.ring

    with keeping(terminal, arguments.checkpoint) as keeper:
        launch = Launch(options, keeper, started, on_workers=path is None)
        network = _in_time(
            lambda: build(examples.ring(areas)) if path is None else load(path), terminal, deadline
        )
        network = with_objective(network, arguments.objective)
        _check_paths(arguments)  # the series' files are known now
        with protecting_inputs(apart=True):  # --out may replace it
            earlier = read_earlier(arguments.earlier) if arguments.earlier is not None else None
        read = time.monotonic()
        answer = launch.solve(network, earlier)
    answer.stats["seconds"]["reading"] = read - started
    return solved_problem(network, answer), answer


def _write(path: str, network: "Network", answer: "Answer") -> str | None:
    """Write the result. If that fails, write it elsewhere, and return what to tell the user."""
    from common.results.saving import save

    try:
        save(path, network, answer)
    except InputError as error:
        for folder in (os.curdir, None):
            with contextlib.suppress(OSError, InputError):
                handle, spare = tempfile.mkstemp(".json", "tubepact-result-", folder)
                os.close(handle)
                try:
                    save(spare, network, answer)
                except InputError:
                    os.unlink(spare)
                    raise
                return f"{error}. The result is in {spare} instead"
        return str(error)
    return None


@protecting_inputs()
def execute(arguments: argparse.Namespace) -> int:
    """Run the command, and return its exit code."""
    started = time.monotonic()
    from common.results import record
    from common.results.saving import name_beside, would_lose_certificate, would_lose_deployed
    from common.results.summary import summary
    from coordinator.options import Options
    from coordinator.runtime.backends.processes import head_start, usual_workers
    from coordinator.runtime.display import Terminal

    given = {key: getattr(arguments, key) for key in Options.__dataclass_fields__}
    options = Options(**{key: value for key, value in given.items() if value is not None})
    _check_paths(arguments)
    early = usual_workers()
    early = min(early, options.workers) if isinstance(options.workers, int) else early
    local = options.backend in ("auto", "processes")
    with (
        head_start(early * local, needed=options.backend == "processes"),
        _stopping_gently(terminal := Terminal(quiet=arguments.quiet)),
    ):
        try:
            network, answer = _solve(arguments, options, terminal, started)
        except UnreadError:
            cause = "interrupt" if terminal.stopping else "time limit"
            print(f"unfinished: stopped by the {cause}, while reading and discretizing the problem")
            return INTERRUPTED
        out, why = arguments.out, None
        if out and would_lose_certificate(out, answer.status):
            out, why = None, "this run has no certificate"
        elif out and would_lose_deployed(out, answer.status, arguments.earlier):
            out, why = name_beside(out, "violated"), "that is satisfied and this run's is not"
        failure = out and _write(out, network, answer)
    print(summary(answer, network))
    if why:
        print(f"{arguments.out} keeps its earlier result, since {why}")
    if failure:
        raise InputError(failure)
    if out:
        print(f"wrote {out}")
    return record.EXIT_CODES[answer.status]


def main(argv: Sequence[str] | None = None) -> int:
    """Parse the arguments and run."""
    parser = argparse.ArgumentParser(
        "python -m coordinator.run",
        description=DESCRIPTION,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add_arguments(parser)
    return guarded(lambda: execute(parser.parse_args(argv)))


if __name__ == "__main__":
    as_process(main)
