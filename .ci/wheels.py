"""Check that tubepact's dependencies install from wheels on every platform: python .ci/wheels.py

It needs the network. pip judges markers by the machine that it runs on, so they are judged here.
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

PYTHONS = "3.11", "3.12", "3.13", "3.14"
GLIBC = "2014", *(f"_2_{minor}" for minor in range(17, 36))
PLATFORMS = {
    ("linux", "x86_64"): [f"manylinux{version}_x86_64" for version in GLIBC],
    ("linux", "aarch64"): [f"manylinux{version}_aarch64" for version in GLIBC],
    ("darwin", "x86_64"): ["macosx_14_0_x86_64"],
    ("darwin", "arm64"): ["macosx_14_0_arm64"],
    ("win32", "AMD64"): ["win_amd64"],
    ("win32", "ARM64"): ["win_arm64"],
}


def main() -> int:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    needs, failures = [Requirement(line) for line in project["dependencies"]], 0
    for (system, machine), tags in PLATFORMS.items():
        for python in PYTHONS:
            there = {"sys_platform": system, "platform_machine": machine, "python_version": python}
            kept = [need for need in needs if not need.marker or need.marker.evaluate(there)]
            with tempfile.TemporaryDirectory() as folder:
                line = [sys.executable, "-m", "pip", "download", "-qq", "--only-binary=:all:"]
                line += [f"--dest={folder}", f"--python-version={python}"]
                line += [f"--platform={tag}" for tag in tags]
                line += [f"{need.name}{need.specifier}" for need in kept]
                run = subprocess.run(line, capture_output=True, text=True, check=False)
            without = ", ".join(need.name for need in needs if need not in kept) or "nothing"
            outcome = (
                run.stderr.strip().splitlines()[-1] if run.returncode else f"without {without}"
            )
            print(f"{system} {machine} {python}: {outcome}", flush=True)
            failures += bool(run.returncode)
    return failures


if __name__ == "__main__":
    sys.exit(main())
