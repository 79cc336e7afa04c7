"""Runs on a Ray cluster whose nodes and actors die, hang, or lack a package."""

import signal
import time
from pathlib import Path

import pytest

from benchmarks.processes import Command, titled
from common.problem import examples
from common.problem.file import to_toml
from tests.helpers import ROOT, verified
from tests.loopback_ray import nodes, refused

pytestmark = [pytest.mark.xdist_group("ray"), pytest.mark.slow]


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
