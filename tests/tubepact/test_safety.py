"""Nothing of the user's is destroyed, run or obeyed."""

import contextlib
import errno
import json
import os
import shutil
import sqlite3
import subprocess
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
from scipy.linalg import expm

import tubepact
from common.problem import exponential
from common.results import indexed
from tests.helpers import CASES, box, scalar, solve
from tests.tubepact.test_export import needs_compiler


@pytest.fixture
def room(cli, tmp_path):
    """A folder with a problem, its forecast and its result."""
    shutil.copy(CASES / "wrong/series/room.toml", tmp_path)
    shutil.copy(CASES / "wrong/series/iso.csv", tmp_path / "day.csv")
    assert cli("run", "room.toml", "--out", "r.json", "--backend", "serial")[0] == 0
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("out", ["r.json", "r.sqlite"])
def test_a_run_with_no_certificate_leaves_the_earlier_result(cli, room, out):
    tubepact.load_result("r.json").save(out)
    Path("p.json").write_text(
        json.dumps(scalar("true", horizon=1, state_set=box(1), x0=[5], disturbance_set=box(1)))
    )
    before = contents(room)
    for problem, more, code in (("p.json", (), 4), ("room.toml", ("--time-limit", 1e-9), 5)):
        done = cli("run", problem, "--out", out, "--backend", "serial", *more)
        assert (done[0], f"{out} keeps its earlier result" in done[1]) == (code, True)
    assert "keeps its earlier result" in cli("tolerance", "p.json", "--out", out)[2]
    assert contents(room) == before
    assert cli("run", "p.json", "--out", "new.json")[0] == 4
    assert tubepact.load_result("new.json").status == "infeasible"


@pytest.mark.parametrize(
    "command",
    [
        "run room.toml --out day.csv",
        "run room.toml --out linked.csv",
        "run room.toml --checkpoint day.csv",
        "tolerance room.toml --out day.csv",
        "monitor room.toml run1.csv --out day.csv",
        "simulate r.json --disturbance run1.csv --all .",
        "report r.json --out r.json",
        "report r.json",
        "export r.json --out mine.c",
        "export r.json",
        "export r.json --out r.json --language python",
    ],
)
def test_no_output_replaces_an_input_or_a_file_of_the_users(cli, room, command):
    os.link("day.csv", "linked.csv")
    Path("run1.csv").write_text("T\n" + "0\n" * 7)
    for name in ("mine.h", "room.c", "r.html"):
        Path(name).write_text("the user's own")
    before, (code, _, err) = contents(room), cli(*command.split())
    assert (code, "also an input" in err or "did not write it" in err) == (2, True), err
    assert contents(room) == before


def test_our_own_files_are_replaced(cli, room):
    assert [cli("export", "r.json")[0] for _ in range(2)] == [0, 0]
    assert cli("run", "room.toml", "--from", "r.json", "--out", "r.json")[0] == 0
    with pytest.raises(tubepact.InputError, match="also an input"):
        tubepact.export("r.json", "room", "r.json", language="python")


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE subsystem SET name = CASE name WHEN 'up' THEN 'down' ELSE 'up' END",
        "UPDATE coupling SET target = CASE target WHEN 'up' THEN 'down' ELSE 'up' END",
    ],
)
def test_an_indexed_results_own_columns_are_checked(cli, edit):
    problem = tubepact.load_problem(CASES / "wrong/up_down.toml")
    for to, source in (("up", "down"), ("down", "up")):
        problem = problem.with_coupling(tubepact.Coupling(to=to, source=source, A=[[0.01]]))
    tubepact.synthesize(problem, backend="serial").save("r.sqlite")
    with contextlib.closing(sqlite3.connect("r.sqlite")) as database, database:
        database.execute(edit)
    for command in (("verify",), ("export", "--subsystem", "up")):
        code, _, err = cli(*command, "r.sqlite")
        assert (code, "column says" in err) == (2, True)


def test_an_indexed_result_on_a_share_or_at_a_long_path(tmp_path):
    assert indexed.address(PureWindowsPath(r"\\host\a b\r.db")).startswith(
        "file:////host/a%20b/r.db?"
    )
    assert indexed.address(PureWindowsPath(r"C:\r#.db")).startswith("file:///C:/r%23.db?")
    (deep := tmp_path.joinpath(*["x" * 200] * 3)).mkdir(parents=True)
    solve(scalar("G[0,2] x <= 1")).save(deep / "r.sqlite")
    assert tubepact.verify(deep / "r.sqlite")
    assert tubepact.export(deep / "r.sqlite", "a", tmp_path / "a.py")


def test_the_exponentials_helper_runs_nothing_from_the_working_folder(tmp_path, monkeypatch):
    for name in ("signal", "numpy"):
        (tmp_path / f"{name}.py").write_text("open('ran', 'w')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(exponential, "_QUICK", 0)
    monkeypatch.setattr(exponential, "expm", None)  # so that the helper must do it
    assert exponential.exponential(np.ones((1, 2, 2))) == pytest.approx(expm(np.ones((1, 2, 2))))
    assert not (tmp_path / "ran").exists()


def test_without_flock_a_killed_runs_lease_runs_out(cli, room, monkeypatch):
    import filelock

    from coordinator.runtime import keeper

    def missing(*_):
        raise OSError(errno.ENOSYS, "no locks here")

    monkeypatch.setattr("fcntl.flock", missing)
    monkeypatch.setattr(keeper, "_LEASE", 1.0)
    command = "run", "room.toml", "--checkpoint", "c", "--backend", "serial"
    with filelock.SoftFileLease(".c.lease", lease_duration=1.0):
        left = Path(".c.lease").read_text()
        assert "another run is using" in cli(*command)[2]
    Path(".c.lease").write_text(left.replace(os.uname().nodename, "another-host"))
    assert cli(*command)[0] == 0


@needs_compiler
@pytest.mark.parametrize("flag", ["-Ofast", "-ffast-math", "-ffinite-math-only"])
def test_the_c_does_not_compile_where_nan_would_pass(cli, room, flag):
    cli("export", "r.json")
    done = subprocess.run(["cc", flag, "-c", "room.c"], capture_output=True, text=True)
    assert (done.returncode, "fast math" in done.stderr) == (1, True)


def test_a_simulation_has_a_limit_and_shows_its_progress(cli, room, monkeypatch):
    assert "limit on steps times runs" in cli("simulate", "r.json", "--runs", 10**9)[2]
    clock = iter(range(0, 10**6, 2))
    fast = type("Clock", (), {"monotonic": staticmethod(lambda: next(clock))})
    monkeypatch.setattr("tubepact.analysis.simulation.time", fast)
    assert "run 2 of 2, step 6 of 6" in cli("simulate", "r.json", "--runs", 2)[2]
    assert cli("simulate", "r.json", "--runs", 2, "--quiet")[2] == ""


def test_messages_print_no_control_characters(cli, room):
    escape = "\x1b]0;x\x07\x9b"
    Path("p.json").write_text(json.dumps(scalar(f"G[0,1] x <= 1 {escape}")))
    Path("t.csv").write_text(f"a{escape},b\n1,2\n")
    forged = json.loads(Path("r.json").read_text())
    forged["stats"]["advice"] = escape
    Path("r.json").write_text(json.dumps(forged))
    said = [
        cli("run", "p.json")[2],
        cli("run", f"{escape}.toml")[2],
        cli("monitor", "x >= 0", "t.csv")[2],
    ]
    said.append(str(tubepact.load_result("r.json")))
    assert all(text and text.replace("\n", "").isprintable() for text in said)
