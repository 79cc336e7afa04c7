"""The docs' examples, run from a wheel in an empty folder, as a new user would run them."""

import os
import re
import shutil
import site
import subprocess
import sys
import tomllib
import venv

import pytest

import tubepact
from tests.helpers import ROOT

pytestmark = pytest.mark.xdist_group("wheel")
BLOCK = re.compile(r"(?ms)^```(\w+)(?: title=(\S+))?\n(.*?)^```")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A new environment with the wheel in it. It borrows the dependencies, and not the checkout."""
    folder = tmp_path_factory.mktemp("installed")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder],
        cwd=ROOT,
        check=True,
    )
    venv.create(folder / "env")
    python = folder / "env/bin/python"
    pip = [
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--quiet",
        "--no-deps",
        "--no-index",
    ]
    subprocess.run([*pip, *folder.glob("*.whl")], check=True)
    next(folder.glob("env/lib/*/site-packages")).joinpath("borrowed.pth").write_text(
        site.getsitepackages()[0]
    )
    return os.environ | {
        "PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": "",
    }


def test_both_commands_work_outside_the_checkout(installed, tmp_path):
    script = (
        "python -m coordinator.run --backend processes --out r.json && tubepact verify r.json"
        " && python -c 'import common; print(common.__file__)'"
    )
    out = subprocess.check_output(script, shell=True, env=installed, cwd=tmp_path, text=True)
    assert "verified" in out
    assert "site-packages" in out.splitlines()[-1]


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
@pytest.mark.parametrize("page", ["tutorial", "api", "certificate", "formats", "recipes"])
@pytest.mark.slow
def test_examples_run(installed, tmp_path, page):
    """A titled block is a file, a `sh` block is run, and the Python blocks are one script."""
    script, ran = "", 0
    for language, title, body in BLOCK.findall((ROOT / "docs" / f"{page}.md").read_text("utf-8")):
        if title:
            (tmp_path / title).write_text(body, "utf-8")
        elif language == "sh":
            subprocess.run(["bash", "-ec", body], env=installed, cwd=tmp_path, check=True)
            ran += 1
        elif language == "python":
            script += body
    subprocess.run(["python", "-c", script], env=installed, cwd=tmp_path, check=True)
    assert ran or script


def _prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def _anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", _prose(page))
    return {re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings}


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), ROOT / "deploy/README.md", *(ROOT / "docs").glob("*.md")]:
        for file, anchor in re.findall(r"]\(([\w./-]*)(?:#([\w-]+))?\)", _prose(page)):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in _anchors(target), f"{page.name}: {file}#{anchor}"


def test_the_changelog_begins_with_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    newest = re.search(r"(?m)^## (\S+)", (ROOT / "CHANGELOG.md").read_text("utf-8"))[1]
    assert newest == project["version"] == tubepact.__version__
