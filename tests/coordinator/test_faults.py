"""Real worker processes, killed, frozen and interrupted."""

import json
import os
import signal
import subprocess
import sys
import time
from unittest import mock

import pytest

import tubepact
from agents.requests import CloseBlock
from agents.runtime.process import send
from agents.shards.shard import Roster
from benchmarks.processes import Command
from common.command import THREAD_SETTINGS
from common.errors import SetupError
from common.optimization import solvers
from common.problem import examples
from common.problem.file import to_toml
from coordinator.network.instance import Instance
from coordinator.runtime.backends.processes import ProcessBackend
from coordinator.runtime.pool import Pool
from tests.helpers import CASES, ROOT, scalar, solve, verified

NEWTON = "--objective", "robustness", "--method", "distributed"
TWO = "--backend", "processes", "--workers", 2
ON_WORKERS = {"method": "distributed", "backend": "processes", "workers": 2}


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    path = tmp_path_factory.mktemp("mesh") / "mesh.toml"
    path.write_text(to_toml(examples.mesh(800)))
    return path


@pytest.mark.parametrize("name", ["ring20", "platoon3"])
def test_processes_give_the_serial_answer(name):
    serial, parallel = solve(name).to_dict(), solve(name, backend="processes", workers=3).to_dict()
    assert parallel["subsystems"] == serial["subsystems"]
    assert (parallel["stats"]["backend"], parallel["stats"]["workers"]) == ("processes", 3)


def test_processes_never_import_ray(tmp_path):
    (tmp_path / "ray.py").write_text("raise SystemExit('Ray was imported')")
    run = Command(
        *TWO, "--out", tmp_path / "r.json", env=os.environ | {"PYTHONPATH": str(tmp_path)}
    )
    assert run.finish()[0] == 0
    assert verified(tmp_path / "r.json")["stats"]["rounds"] <= 10


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
@pytest.mark.parametrize(("threads", "forked"), [(0, True), (1, False)])
def test_the_command_forks_its_workers_only_when_it_has_no_other_thread(tmp_path, threads, forked):
    (tmp_path / "sitecustomize.py").write_text(
        "import threading\n"
        + "threading.Thread(target=threading.Event().wait, daemon=True).start()\n" * threads
    )
    settings = dict.fromkeys(THREAD_SETTINGS, "1") | {"PYTHONPATH": str(tmp_path)}
    run = Command("--ring", 400, *TWO, "--out", tmp_path / "r.json", env=os.environ | settings)
    run.until("logic")
    copies = ["coordinator.run" in worker.cmdline() for worker in run.descendants()]
    assert (run.finish()[0], copies, run.strays()) == (0, [forked] * 2, [])
    assert verified(tmp_path / "r.json")["stats"]["workers_lost"] == 0


def test_a_small_problem_keeps_no_spare_worker(tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(examples.ring(100)))
    run = Command(tmp_path / "p.json")
    run.until("back end: serial")
    assert (run.descendants(), run.finish()[0]) == ([], 0)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_or_hung_worker_is_replaced(mesh, tmp_path, fault):
    run = Command(mesh, *TWO, "--worker-timeout", 3, "--out", tmp_path / "r.json")
    run.until("subsystems short")
    run.descendants()[0].send_signal(fault)
    assert run.finish()[0] == 0
    assert "lost worker" in run.log
    assert verified(tmp_path / "r.json")["stats"]["workers_lost"] >= 1
    assert run.strays() == []


def test_newton_rounds_start_again_when_a_worker_dies(tmp_path):
    run = Command("--ring", 12, *NEWTON, *TWO, "--out", tmp_path / "r.json")
    run.until("robustness  round")
    run.descendants()[0].kill()
    assert run.finish()[0] == 0
    result = verified(tmp_path / "r.json")
    assert result["robustness"] == pytest.approx(0.0095397, rel=1e-3)
    assert result["stats"]["workers_lost"] == 1
    assert "centralized_solves" not in result["stats"]


class Poison:
    """A problem that ends the process that unpacks it."""

    def __init__(self, problem):
        self.title, self.work = problem.title, problem.work

    def __reduce__(self):
        return os._exit, (9,)


@pytest.fixture
def shards():
    """One for each subsystem of the ring."""
    problems = Instance.of(tubepact.example("ring")._network).problems
    return [Roster([k], [own], [(1, 2)]) for k, own in enumerate(problems)]


def test_a_subsystem_that_kills_every_worker_is_named(shards):
    shards[13] = Poison(shards[13])
    pool = Pool(ProcessBackend(2), "highs", 30, print)
    try:
        pool.start()
        pool.deal(shards, list(range(20)))
        with pytest.raises(SetupError, match="subsystem 'area14' ended every worker"):
            pool.ask(CloseBlock(0, 0.0), dict.fromkeys(range(20)))
    finally:
        pool.close()


def test_subsystems_move_to_the_survivors_when_there_is_no_room(shards):
    started, notes = [], []

    class Scarce(ProcessBackend):
        def start(self, slot):
            started.append(super().start(slot) if len(started) < 2 else None)
            return started[-1]

    pool, everyone = Pool(Scarce(2), "highs", 30, notes.append), dict.fromkeys(range(20))
    try:
        pool.start()
        pool.deal(shards, list(range(20)))
        pool.ask(CloseBlock(0, 0.0), everyone)
        started[0].kill()
        assert len(pool.ask(CloseBlock(0, 0.0), everyone)) == 20
        assert notes[-1] == "10 subsystems move to the other workers"
        started[1].kill()
        with pytest.raises(SetupError, match="no worker could be started"):
            pool.ask(CloseBlock(0, 0.0), everyone)
    finally:
        pool.close()


def test_the_same_command_resumes_after_the_coordinator_is_killed(mesh, tmp_path):
    arguments = mesh, *TWO, "--checkpoint", tmp_path / "c", "--out", tmp_path / "r.json"
    first = Command(*arguments)
    first.until("round 1")
    first.process.kill()
    first.finish()
    assert first.strays() == []
    second = Command(*arguments)
    assert second.finish()[0] == 0
    assert "resuming from" in second.log
    assert "] logic" not in second.log
    verified(tmp_path / "r.json")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_keeps_the_certificate_found(tmp_path, number):
    arguments = (
        "--ring",
        30,
        *NEWTON,
        *TWO,
        "--checkpoint",
        tmp_path / "c",
        "--out",
        tmp_path / "r.json",
    )
    run = Command(*arguments)
    run.until("robustness  round")
    run.process.send_signal(number)
    code, out = run.finish()
    assert (code, "by the interrupt" in out, "Traceback" in run.log) == (0, True, False)
    assert verified(tmp_path / "r.json")["status"] == "satisfied"
    resumed = Command(*arguments, "--time-limit", 0.001)  # too short to find one anew
    assert (resumed.finish()[0], "resuming from" in resumed.log) == (0, True)
    assert run.strays() == []


def test_an_interrupt_in_a_long_solve_is_unfinished(tmp_path):
    run = Command("--ring", 150, "--logic", "network", "--out", tmp_path / "r.json")
    run.until("logic")
    time.sleep(1)
    run.process.terminate()
    assert run.finish(30)[0] == 5
    assert json.loads((tmp_path / "r.json").read_text())["status"] == "unfinished"


@pytest.mark.parametrize(
    ("problem", "damage", "cause"),
    [
        ("time_varying", lambda data: data[:-40], "damaged"),
        ("time_varying", lambda data: data.replace(b'"memory":0', b'"memory":2', 1), "damaged"),
        ("time_varying", lambda data: b"", "damaged"),
        ("time_varying", lambda data: data.replace(b'"format":1', b'"format":7', 1), "format 7"),
        ("reach_avoid", lambda data: data, "another problem"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_left_alone(cli, tmp_path, problem, damage, cause):
    content = damage((ROOT / "tests/formats/checkpoint-1.json").read_bytes())
    (tmp_path / "c").write_bytes(content)
    code, _, err = cli("run", CASES / f"{problem}.toml", "--checkpoint", "c")
    assert (code, cause in err) == (2, True)
    assert (tmp_path / "c").read_bytes() == content


def test_a_failed_write_leaves_the_old_result(tmp_path):
    (tmp_path / "r.json").write_text("an earlier result")
    script = (
        "import resource, signal, sys; from coordinator.run import main;"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN);"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)); sys.exit(main(sys.argv[1:]))"
    )
    line = [sys.executable, "-B", "-c", script, "--ring", "3", "--out", tmp_path / "r.json"]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, check=False)
    assert (done.returncode, "cannot write it" in done.stderr) == (2, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["an earlier result"]


BUSY = """
import os, time
from agents.runtime import process
from agents.shards.shard import Roster
from coordinator.network.instance import Instance
from coordinator.network.instance import Instance
from agents.shards.shard import Roster

def solving(message):
    os.write(2, b"solving\\n")
    time.sleep(60)

os.getppid, process.open_host = lambda: 1, lambda: solving
process.main()
"""


def test_a_busy_worker_ignores_ctrl_c_and_ends_with_its_pipe():
    """As on Windows, where Ctrl-C reaches it and its parent's id never changes."""
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", BUSY], cwd=ROOT, **pipes) as worker:
        send(worker.stdin, b"work")
        assert worker.stderr.readline() == b"solving\n"
        worker.send_signal(signal.SIGINT)
        with pytest.raises(subprocess.TimeoutExpired):
            worker.wait(0.5)
        worker.stdin.close()
        assert worker.wait(20) == 0


def test_a_vertex_comes_back_from_a_worker():
    result = solve(scalar("G[1,3] x >= 1"), **ON_WORKERS)  # with no room, it needs the simplex
    assert (result.status, result.robustness) == ("satisfied", 0)
    assert tubepact.verify(result)
    assert "centralized program" in result.stats["route"]


@pytest.mark.parametrize(
    ("name", "cause"), [("no_controller", "limits"), ("wrong/shared_formula", "formula")]
)
def test_the_distributed_method_proves_a_cause_on_the_workers(name, cause):
    with mock.patch.object(solvers, "attempt", wraps=solvers.attempt) as here:
        result = solve(name, **ON_WORKERS)
    assert ({entry["cause"] for entry in result.diagnosis}, here.call_count) == ({cause}, 0)
