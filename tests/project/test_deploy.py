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
