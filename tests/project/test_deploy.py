import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from tests.helpers import ROOT

DEPLOY = ROOT / "deploy"
SHELLCHECK = Path(sys.executable).with_name("shellcheck")


def test_shell_scripts():
    subprocess.run([SHELLCHECK, DEPLOY / "slurm.sh", ROOT / ".ci/run"], check=True)
    commands = re.findall(r"(?m)^RUN (.*)", (DEPLOY / "Dockerfile").read_text())
    assert len(commands) > 2
    subprocess.run(
        [SHELLCHECK, "--shell=sh", "-"], input="\n".join(commands), text=True, check=True
    )


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="no docker-compose")
def test_compose_parses_and_insists_on_a_token():
    line = ["docker-compose", "-f", DEPLOY / "compose.yaml", "config"]
    parsed = yaml.safe_load(
        subprocess.check_output(line, env=os.environ | {"RAY_AUTH_TOKEN": "secret"})
    )
    assert [s["environment"]["RAY_AUTH_TOKEN"] for s in parsed["services"].values()] == [
        "secret"
    ] * 2
    assert subprocess.run(
        line, env=os.environ | {"RAY_AUTH_TOKEN": ""}, capture_output=True, check=False
    ).returncode


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_ray_jobs_pods_fit_the_kubernetes_schema():
    cluster = yaml.safe_load((DEPLOY / "rayjob.yaml").read_text())["spec"]["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "node"}} | group["template"]
        kubernetes_validate.validate(pod, "1.32", strict=True)
    pod["spec"]["containers"][0]["resource"] = {}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(pod, "1.32", strict=True)


STAND_INS = {
    "scontrol": "echo one; echo two",
    "srun": 'while [[ $1 == --* ]]; do shift; done; exec "$@"',
    "timeout": 'echo "$1" >>"$LOG/flags"',
    "ray": '[[ $* != *--head* ]] || { cat "$HOME/ray_bootstrap_config.yaml"; env; } >"$LOG/head"',
    "tubepact": 'until [[ -s $LOG/head ]]; do sleep 0.1; done; sleep 0.2; echo "$HOME" >"$LOG/run"',
}


def test_the_slurm_script_with_stand_ins_for_slurm_and_ray(tmp_path):
    for name, body in (STAND_INS | {"python": "echo token"}).items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    job = {"SLURM_JOB_ID": str(os.getpid()), "SLURM_JOB_NODELIST": "-", "SLURM_CPUS_PER_TASK": "2"}
    job |= {"PATH": f"{tmp_path}:/usr/bin:/bin", "LOG": str(tmp_path), "HOME": str(tmp_path)}
    line = [DEPLOY / "slurm.sh", "p.toml", "r.json"]
    subprocess.run(line, env=job | {"TMPDIR": "/scratch/" + "long" * 20}, check=True, timeout=30)
    bootstrap, *settings = (tmp_path / "head").read_text().splitlines()
    head = dict(setting.split("=", 1) for setting in settings)
    shutil.rmtree(head["RAY_TMPDIR"])
    assert (bootstrap, len(head["RAY_TMPDIR"]) < 39) == ("{}", True)
    assert head["RAY_USAGE_STATS_REPORT_URL"].startswith("http://127.0.0.1:")
    assert (tmp_path / "run").read_text().strip() == str(tmp_path) != head["HOME"]
    assert set((tmp_path / "flags").read_text().split()) == {"-k"}
