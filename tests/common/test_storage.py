"""Indexed results, checking on several cores, and checkpoints that hold only the changes."""

import contextlib
import json
import sqlite3
from dataclasses import replace

import numpy as np
import pytest

import tubepact
from common.certificate import parallel
from common.errors import InputError
from common.problem.build import build
from common.results import indexed, record
from common.results.single import read_single
from common.tubes.local import TubeApproximation
from coordinator.network.iterate import Iterate
from coordinator.runtime import checkpoint
from tests.helpers import ROOT, scalar, solve, solved


def samples():
    files = (ROOT / f"tests/formats/result-{version}.json" for version in (2, 3))
    linear = solve("ring20", feedback="linear")
    return [
        solved("ring20"),
        linear,
        solved("hycon2_four_areas"),
        *map(tubepact.load_result, files),
    ]


def test_one_subsystem_gives_the_controller_that_the_whole_does(tmp_path):
    alone = 0
    for result in samples():
        result.save(tmp_path / "r.sqlite")
        again, name = tubepact.load_result(tmp_path / "r.sqlite"), result.problem.names[-1]
        assert (again.to_dict(), bool(tubepact.verify(again))) == (result.to_dict(), True)
        with indexed.opened(tmp_path / "r.sqlite") as opened:
            alone += read_single(opened, name) is not None
        texts = [
            tubepact.export(source, name, tmp_path / "law.py")[0].read_text()
            for source in (result, tmp_path / "r.sqlite")
        ]
        assert texts[0] == texts[1]
    assert alone >= 3


def edited(path, name, change):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        (text,) = database.execute("SELECT entry FROM subsystem WHERE name = ?", [name]).fetchone()
        change(entry := json.loads(text))
        new = json.dumps(entry).encode()
        database.execute("UPDATE subsystem SET entry = ? WHERE name = ?", [new, name])


def test_only_the_neighbours_are_read_and_their_contracts_are_checked(cli, tmp_path):
    assert cli("run", "--out", "r.sqlite", "--backend", "serial")[0] == 0
    edited(tmp_path / "r.sqlite", "area10", dict.clear)
    assert cli("export", "r.sqlite", "--subsystem", "area3")[0] == 0
    assert cli("verify", "r.sqlite")[0] == 3

    def widen(entry):
        entry["contracts"]["size"][4][0] += 0.1

    assert cli("run", "--out", "r.sqlite", "--backend", "serial")[0] == 0
    assert "nothing: every controller stays" in cli("run", "--from", "r.sqlite")[1]
    edited(tmp_path / "r.sqlite", "area4", widen)
    code, _, err = cli("export", "r.sqlite", "--subsystem", "area3")
    assert (code, "'area3': the tube at step 5 does not follow" in err) == (2, True)
    assert "did you mean 'area3'" in cli("export", "r.sqlite", "--subsystem", "aera3")[2]


def test_a_database_that_is_cut_off_or_is_no_result(cli, tmp_path):
    solved("ring20").save(tmp_path / "r.db")
    (tmp_path / "r.db").write_bytes((tmp_path / "r.db").read_bytes()[:30_000])
    with contextlib.closing(sqlite3.connect(tmp_path / "other.db")) as database:
        database.execute("CREATE TABLE t (a)")
    assert "not a whole result" in cli("verify", "r.db")[2]
    assert "is not a result" in cli("export", "other.db", "--subsystem", "a")[2]


def test_helpers_find_what_one_process_does(tmp_path, monkeypatch):
    document = solved("ring20").to_dict()
    document["subsystems"][15]["input_tube"][2]["center"][0] += 1e-3
    (tmp_path / "bad.json").write_text(json.dumps(document))
    sources = [solved("platoon3").to_dict(), solved("ring20").to_dict(), document]

    def checked():
        for k, source in enumerate(sources):
            (tmp_path / f"{k}.json").write_text(json.dumps(source))
        return [tubepact.verify(tmp_path / f"{k}.json") for k in range(len(sources))]

    expected = checked()
    monkeypatch.setattr(record, "_LARGE", 0)
    monkeypatch.setattr(parallel, "_LEAST", 100)
    monkeypatch.setattr(parallel, "cores", lambda: 2)
    monkeypatch.setattr(parallel, "_check", None)  # this process must check nothing
    assert (checked(), list(map(bool, expected))) == (expected, [True, True, False])


def test_a_checkpoint_grows_by_its_changes_and_survives_a_cut():
    writer, parameters = checkpoint.Writer("problem", 1), np.linspace(0, 1, 5000)
    state = checkpoint.Snapshot(
        [0],
        build(scalar("x <= 1", horizon=1)),
        Iterate(((1, 2),) * 300, parameters, TubeApproximation()),
    )
    records, states = [writer.record([state])], [state]
    for step in range(1, 4):
        iterate = state.iterate.updated({step: (3,)}, [(np.array([step, 70]), np.ones(2) * step)])
        states.append(state := replace(state, iterate=iterate, stage="contracts"))
        records.append(writer.record([state]))
    assert max(map(len, records[1:])) < len(records[0]) / 100

    def read(content):
        body = checkpoint.unwrap(content)[1]
        return body["parameters"], tuple(tuple(body["logics"][k]) for k in body["logic"])

    whole = b"".join(records)
    for content, kept in ((whole, states[-1]), (whole[:-9], states[-2])):
        assert read(content) == (kept.iterate.parameters.tolist(), kept.iterate.logic)
    for damaged in (whole.replace(records[1], b""), whole.replace(b"[2.0,2.0]", b"[2.0,2.5]")):
        with pytest.raises(InputError, match="damaged"):
            read(damaged)
    for _ in range(3):  # changes that outgrow the first line start the file anew
        state = replace(
            state, iterate=replace(state.iterate, parameters=state.iterate.parameters / 3)
        )
        records.append(writer.record([state]))
    assert any(record.startswith(b"{") for record in records[-3:])
