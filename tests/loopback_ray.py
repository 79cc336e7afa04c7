"""Real Ray for the tests, on loopback alone.

Every Ray here runs in child processes, with the settings that keep it from contacting anything
outside this machine, and is ended by its process ids.
"""

import contextlib
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from benchmarks.processes import Command

NODES = """
import sys
from ray.cluster_utils import Cluster

cluster, nodes = Cluster(), []
for line in sys.stdin:
    order, argument = line.split()
    if order in ("add", "bare", "grouped"):
        extra = {} if nodes else {"include_dashboard": False, "_system_config": {
            "health_check_initial_delay_ms": 0, "health_check_period_ms": 1000,
            "health_check_failure_threshold": 3}}
        path = {} if argument == "-" else {"PYTHONPATH": argument}
        extra |= {"object_store_memory": 10**8, "env_vars": path}
        extra |= {"resources": {"TPU": 0}}
        if order == "grouped":
            extra |= {"labels": {"ray.io/node-group": "agents"}}
        nodes.append(cluster.add_node(num_cpus=int(order != "bare"), **extra))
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


@contextlib.contextmanager
def nodes(head_path="-"):
    """A cluster of a head, and a way to order more nodes. A path hides modules from a node."""
    with loopback_only() as env, owned([sys.executable, "-c", NODES], env) as process:

        def order(what, path="-"):
            print(what, path, file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        yield order, env | {"RAY_ADDRESS": order("add", head_path)}, psutil.Process(process.pid)
