"""Starting a private Ray, and finding, joining or passing over a cluster."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from benchmarks.processes import Command, titled
from common.errors import SetupError
from common.problem import examples
from coordinator.runtime.backends import address
from tests.coordinator.test_subgradient import LARGE
from tests.helpers import ROOT, solve, solved, verified
from tests.loopback_ray import NODES, free_port, loopback_only, owned, refused
from tubepact.parts import plain

pytestmark = [pytest.mark.xdist_group("ray"), pytest.mark.slow]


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


@pytest.mark.parametrize("name", LARGE)
def test_subgradient_rounds_alone_run_on_ray(tmp_path, name):
    (path := tmp_path / "p.json").write_text(json.dumps(plain(LARGE[name]())))
    options = "--backend", "ray", "--workers", 2, "--method", "subgradient"
    with loopback_only() as env:
        assert Command(path, *options, "--out", tmp_path / "r.json", env=env).finish()[0] == 0
    stats = verified(tmp_path / "r.json")["stats"]
    negotiations = {"subgradient rounds", "plan", "Newton rounds", "centralized program"}
    assert (stats["backend"], negotiations & set(stats["route"])) == ("ray", {"subgradient rounds"})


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
    assert (seen["num_gpus"], seen["resources"]) == (0, {"TPU": 0})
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


ASKING = """
import types, ray
from coordinator.options import Options
from coordinator.runtime.backends import capacity

ray.init(address="auto", logging_level="error")
display = types.SimpleNamespace(note=print, progress=lambda _: None, interrupted=lambda: False)
"""


def test_late_nodes_are_used_and_no_demand_is_left():
    script = """
print(capacity.planned_workers(Options(), 2, display, 1e9, named=True)[0])
print({group["state"] for group in ray.util.placement_group_table().values()})
capacity._JOINING = 1.0  # no autoscaler launches anything, so the ten minutes do not apply
try:
    capacity.planned_workers(Options(workers=3), 3, display, 1e9, named=False)
except capacity.TooFewError:
    print("refused")
"""
    with loopback_only() as env, owned([sys.executable, "-c", NODES], env) as cluster:
        print("bare -", file=cluster.stdin, flush=True)
        env |= {"RAY_ADDRESS": cluster.stdout.readline().strip(), "PYTHONPATH": str(ROOT)}
        env |= {"RAY_SCHEDULER_EVENTS": "0"}  # or Ray prints its own news among the answers
        with owned([sys.executable, "-uc", ASKING + script], env) as run:
            assert run.stdout.readline() == "asking the autoscaler for 2 CPUs\n"
            for pause in (0, 4):  # the second node is later than a slow report would be
                time.sleep(pause)
                print("grouped -", file=cluster.stdin, flush=True)
                cluster.stdout.readline()
            said = [run.stdout.readline().strip() for _ in range(4)]
    assert said == ["2", "{'REMOVED'}", "asking the autoscaler for 3 CPUs", "refused"]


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
from tests.coordinator.test_subgradient import LARGE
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
