"""Real Ray, on loopback alone: a private one, a head from the command line, and two nodes.

Every Ray here runs in child processes, with the settings that keep it from contacting anything
outside this machine, and is ended by its process ids.
"""

import contextlib
import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from benchmarks.processes import Command, titled
from common.errors import SetupError
from common.problem import examples
from common.problem.file import to_toml
from coordinator.runtime.backends import address
from tests.helpers import ROOT, solve, solved, verified

pytestmark = pytest.mark.xdist_group("ray")

NODES = """
import sys
from ray.cluster_utils import Cluster

cluster, nodes = Cluster(), []
for line in sys.stdin:
    order, argument = line.split()
    if order in ("add", "bare"):
        extra = {} if nodes else {"include_dashboard": False, "_system_config": {
            "health_check_initial_delay_ms": 0, "health_check_period_ms": 1000,
            "health_check_failure_threshold": 3}}
        path = {} if argument == "-" else {"PYTHONPATH": argument}
        extra |= {"object_store_memory": 10**8, "env_vars": path}
        nodes.append(cluster.add_node(num_cpus=int(order == "add"), **extra))
    else:
        cluster.remove_node(nodes.pop(), allow_graceful=order == "remove")
    print(cluster.address, flush=True)
cluster.shutdown()
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def loopback_only():
    home = tempfile.mkdtemp(prefix="ray", dir="/tmp")
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    try:
        yield os.environ | {
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{free_port()}/",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
        }
    finally:
        shutil.rmtree(home, ignore_errors=True)


@contextlib.contextmanager
def owned(line, env):
    """A child process, ended afterwards with everything under it."""
    process = subprocess.Popen(
        line, env=env, cwd=env["HOME"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )
    try:
        yield process
    finally:
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with contextlib.suppress(psutil.Error):
                member.kill()
        process.communicate()


def refused(*arguments, env):
    """The message of a run that must fail, as a broken environment, and without hanging."""
    run = Command(*arguments, env=env)
    assert run.finish(40)[0] == 1, run.log
    assert "Traceback" not in run.log
    assert run.log.splitlines()[-1].startswith("error: "), run.log
    return run.log


def test_a_private_ray_gives_the_serial_answer_and_leaves_nothing(tmp_path):
    with loopback_only() as env:
        run = Command(
            "tests/cases/platoon3.toml",
            "--backend",
            "ray",
            "--workers",
            "each",
            "--method",
            "distributed",
            "--out",
            tmp_path / "r.json",
            env=env,
        )
        run.until("round 1")
        counts = [
            len(titled(run.descendants(), f"ray::{kind}")) for kind in ("HostActor", "Coordinator")
        ]
        assert (run.finish()[0], counts) == (0, [3, 1])
        assert (
            verified(tmp_path / "r.json")["subsystems"]
            == solved("platoon3").to_dict()["subsystems"]
        )
        assert run.strays() == []


def test_a_private_ray_turns_off_what_would_leave_the_machine(monkeypatch):
    """Ray is not started here: its start is replaced by a look at the settings it would get."""
    from coordinator.runtime.backends import cluster

    seen = {}

    def look(**arguments):
        seen.update(os.environ, **arguments)
        seen["looks_up"] = sys.modules["ray._private.ray_constants"].ENABLE_RAY_CLUSTER
        seen["bootstrap"] = Path(os.environ["HOME"], "ray_bootstrap_config.yaml").read_text()

    monkeypatch.setattr(cluster, "_init", look)
    before = os.environ["HOME"]
    with cluster.connected(None, 1):
        assert os.environ["HOME"] == before != seen["HOME"]
    assert (seen["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"], seen["RAY_USAGE_STATS_ENABLED"]) == (
        "0",
        "0",
    )
    assert (seen["bootstrap"].strip(), len(seen["RAY_AUTH_TOKEN"])) == ("{}", 64)
    assert (seen["USERPROFILE"], seen["looks_up"]) == (seen["HOME"], False)


def test_an_interrupt_on_ray_keeps_the_certificate(tmp_path):
    with loopback_only() as env:
        run = Command(
            "--objective",
            "robustness",
            "--method",
            "distributed",
            "--backend",
            "ray",
            "--out",
            tmp_path / "r.json",
            env=env,
        )
        run.until("robustness  round")
        run.process.terminate()
        assert run.finish()[0] == 0
        assert verified(tmp_path / "r.json")["stats"]["stopped"] == "interrupt"
        assert run.strays() == []


def test_a_dead_address_and_one_that_is_not_rays():
    with loopback_only() as env, socket.create_server(("127.0.0.1", 0)) as silent:
        assert "no Ray cluster answers" in refused("--address", f"127.0.0.1:{free_port()}", env=env)
        assert "Ray head" in refused("--address", f"127.0.0.1:{silent.getsockname()[1]}", env=env)


def test_a_head_started_from_the_command_line(tmp_path):
    with loopback_only() as env:
        line = [Path(sys.executable).with_name("ray"), "start", "--head", "--block", "--num-cpus=2"]
        line += [
            f"--port={free_port()}",
            "--include-dashboard=false",
            "--object-store-memory=100000000",
        ]
        with owned(line, env | {"PYTHONUNBUFFERED": "1"}) as head:
            assert any("block forever" in line for line in head.stdout)
            run = Command("--out", tmp_path / "r.json", env=env)
            assert run.finish()[0] == 0, run.log
            assert "back end: ray, 2 workers, on the cluster at 127.0.0.1" in run.log
            result = verified(tmp_path / "r.json")
            assert result["subsystems"] == solve(examples.ring(20)).to_dict()["subsystems"]
            assert result["stats"]["rounds"] <= 10

            assert "has 2 free CPUs, and 8 are needed" in refused("--workers", 8, env=env)
            wrong = env | {"RAY_AUTH_TOKEN": "0" * 64}
            for foreign in (wrong, {k: v for k, v in env.items() if k != "RAY_AUTH_TOKEN"}):
                assert "RAY_AUTH_TOKEN" in refused("--address", "auto", env=foreign)
            assert "RAY_AUTH_TOKEN" in passed_over(wrong)

            # This is how `ray job submit` hands its runtime environment to the driver.
            job = {"excludes": ["*.py"], "env_vars": {"OMP_NUM_THREADS": "2", "OWN": "kept"}}
            run = Command(
                env=env | {"RAY_JOB_CONFIG_JSON_ENV_VAR": json.dumps({"runtime_env": job})}
            )
            assert (run.finish()[0], "back end: ray" in run.log) == (0, True), run.log


def passed_over(env):
    """The note of a run that does without the cluster it finds."""
    run = Command(env=env)
    assert (run.finish()[0], "back end: ray" in run.log) == (0, False), run.log
    return next(line for line in run.log.splitlines() if "without Ray" in line)


def test_a_head_with_no_cpus_is_passed_over_unless_it_is_named(tmp_path):
    with loopback_only() as env, owned([sys.executable, "-c", NODES], env) as cluster:
        print("bare -", file=cluster.stdin, flush=True)
        head, record = cluster.stdout.readline().strip(), Path(env["HOME"], "ray")
        record.mkdir(exist_ok=True)
        (record / "ray_current_cluster").write_text(head)
        assert "0 free CPUs" in passed_over(env)

        (tmp_path / "mesh.json").write_text(json.dumps(examples.mesh(3200)))
        arguments = tmp_path / "mesh.json", "--workers", 1, "--out", tmp_path / "r.json"
        run = Command(*arguments, "--address", head, env=env)
        run.until("asking the autoscaler for 1 CPUs")
        print("add -", file=cluster.stdin, flush=True)
        assert (run.finish()[0], "back end: ray" in run.log) == (0, True), run.log
        assert verified(tmp_path / "r.json")["status"] == "satisfied"


def test_another_users_head_is_passed_over(monkeypatch, tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as head:
        (tmp_path / "ray").mkdir()
        (tmp_path / "ray/ray_current_cluster").write_text(f"127.0.0.1:{head.getsockname()[1]}")
        monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
        monkeypatch.delenv("RAY_ADDRESS", raising=False)
        monkeypatch.setattr(os, "getuid", lambda: -1)
        assert solve(examples.ring(4), backend="auto", progress=True).status == "satisfied"
    assert "started by another user" in capsys.readouterr().err


def test_ray_client_is_refused_by_name(monkeypatch):
    """Ray Client needs packages that are not installed, so its two answers are stood in for."""
    client = SimpleNamespace(ray=SimpleNamespace(is_connected=lambda: True))
    monkeypatch.setitem(sys.modules, "ray", SimpleNamespace(is_initialized=lambda: True))
    monkeypatch.setitem(sys.modules, "ray.util.client", client)
    with pytest.raises(SetupError, match="Ray Client is not supported"):
        solve(examples.ring(4), backend="ray")


def test_windows_keeps_its_record_in_the_temporary_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.delenv("RAY_TMPDIR", raising=False)
    assert address._record() == tmp_path / "ray" / "ray_current_cluster"


WITHOUT_INTERNALS = """
import builtins, sys
from coordinator.run import main

def without(name, scope=None, *rest, real=builtins.__import__, **named):
    if name.startswith("ray._") and not (scope or {}).get("__name__", "ray").startswith("ray"):
        raise ImportError(name)
    return real(name, scope, *rest, **named)

builtins.__import__ = without
sys.exit(main(["--ring", "4", "--backend", "ray", "--workers", "1"]))
"""


def test_a_run_does_without_rays_private_modules():
    with loopback_only() as env:
        line, env = [sys.executable, "-c", WITHOUT_INTERNALS], env | {"RAY_ADDRESS": "local"}
        run = subprocess.run(line, env=env, cwd=ROOT, capture_output=True, text=True, check=False)
    assert (run.returncode, "a private Ray" in run.stderr) == (0, True), run.stderr


@contextlib.contextmanager
def nodes(head_path="-"):
    """A cluster of a head, and a way to order more nodes. A path hides modules from a node."""
    with loopback_only() as env, owned([sys.executable, "-c", NODES], env) as process:

        def order(what, path="-"):
            print(what, path, file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        yield order, env | {"RAY_ADDRESS": order("add", head_path)}, psutil.Process(process.pid)


@pytest.fixture
def without_highs(tmp_path):
    (tmp_path / "highspy.py").write_text("raise ModuleNotFoundError(\"No module named 'highspy'\")")
    return tmp_path


def test_the_coordinators_node_lacks_a_dependency(without_highs):
    with nodes(without_highs) as (_, env, _):
        assert "cannot run tubepact: No module named 'highspy'" in refused(env=env)


class TestTwoNodes:
    @pytest.fixture(scope="class")
    @classmethod
    def cluster(cls):
        with nodes() as (order, env, root):
            problem = Path(env["HOME"], "mesh.toml")
            problem.write_text(to_toml(examples.mesh(600)))
            yield order, env, problem, root

    @pytest.fixture
    def running(self, cluster, tmp_path):
        """A run that is under way on both nodes, and must end in a certificate."""
        order, env, problem, root = cluster
        order("add")
        run = Command(
            problem,
            "--workers",
            2,
            "--worker-timeout",
            5,
            "--checkpoint",
            tmp_path / "c",
            "--out",
            tmp_path / "r.json",
            env=env,
        )
        run.until("subsystems short")
        yield run, root.children(recursive=True)
        assert run.finish()[0] == 0, run.log
        assert "lost" in run.log
        verified(tmp_path / "r.json")
        time.sleep(1)
        assert titled(root.children(recursive=True), "ray::HostActor") == []

    @pytest.fixture(autouse=True)
    def _one_node_afterwards(self, cluster):
        yield
        while len(titled(cluster[3].children(), "raylet/raylet")) > 1:
            cluster[0]("remove")

    @pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
    def test_an_actor_dies_or_hangs(self, running, fault):
        hosts = titled(running[1], "ray::HostActor")
        assert len({host.ppid() for host in hosts}) == 2, "one actor on each node"
        hosts[0].send_signal(fault)

    def test_the_coordinator_actor_dies(self, running):
        titled(running[1], "ray::Coordinator")[0].kill()

    def test_a_node_dies(self, cluster, running):
        cluster[0]("kill")
        running[0].until("subsystems move to the other workers")

    def test_a_node_lacks_a_dependency(self, cluster, without_highs):
        cluster[0]("add", without_highs)
        assert "cannot run tubepact: No module named 'highspy'" in refused(
            "--workers", 2, env=cluster[1]
        )

    def test_the_code_is_shipped_to_a_node_that_lacks_it(self, cluster, tmp_path):
        for name in ("common", "agents", "coordinator"):  # these hide any installed copy
            (tmp_path / f"{name}.py").write_text("raise ImportError('not on this node')")
        cluster[0]("add", tmp_path)
        elsewhere = tmp_path / "elsewhere"
        elsewhere.mkdir()
        run = Command("--workers", 2, env=cluster[1] | {"PYTHONPATH": str(ROOT)}, cwd=elsewhere)
        assert run.finish()[0] == 0, run.log
