"""Large networks in shards. Here the shards are made tiny, so that small networks have many."""

import copy
import json
import random
from dataclasses import replace

import numpy as np
import pytest

import tubepact
from benchmarks.networks import hub
from benchmarks.processes import Command
from common import tuning
from common.certificate.check import check as true_check
from common.certificate.margins import Score
from common.optimization import bunching, solvers
from common.optimization.program import Columns, Program
from common.problem.examples import mesh
from common.problem.file import to_toml
from coordinator.runtime.backends.processes import ProcessWorker
from coordinator.runtime.pool import Pool
from tests.helpers import assert_sound, solve, verified

SERIAL = "--backend", "serial"


@pytest.fixture(autouse=True)
def _tiny_shards(monkeypatch):
    monkeypatch.setattr(tuning, "HUGE_NETWORK", 20)
    monkeypatch.setattr(tuning, "SHARD", 16)


def in_shards(given, **options):
    result = solve(given, **options)
    assert result.status == "satisfied"
    return result


def shuffled():
    given = mesh(60)
    random.Random(0).shuffle(given["subsystem"])
    random.Random(0).shuffle(given["coupling"])
    return given


def rooms():
    """Far from the origin, with a forecast, a polytope, and inputs that neighbours feel."""
    spec = "G[3,6] (293.5 <= T <= 294.5)"
    shared = {"states": ["T"], "inputs": ["q"], "A": [[0.85]], "B": [[0.01]], "spec": spec}
    shared |= {"input_set": {"lower": [1000], "upper": [2000]}, "E": {"outside": [0.05]}}
    shared |= {"disturbance_set": {"H": [[1], [-1]], "h": [0.02, 0.02]}}
    return {
        "series": {"outside": {"values": [273 + t / 4 for t in range(7)], "error": 0.1}},
        "defaults": shared,
        "subsystem": [{"name": f"r{k}", "x0": [293 + k / 40]} for k in range(40)],
        "coupling": [
            {"to": f"r{k}", "from": f"r{(k + 7) % 40}", "A": [[0.05]], "B": [[1e-4]]}
            for k in range(40)
        ],
    }


@pytest.mark.parametrize("make", [shuffled, lambda: mesh(40, input_limit=0.125), lambda: hub(60)])
def test_the_certificate_holds_for_the_whole(make):
    assert_sound(make(), in_shards(make()), runs=2)


def test_origins_series_and_enclosures_cross_the_borders(cli, tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(rooms()))
    assert cli("run", "p.json", "--out", "r.json", *SERIAL)[0] == 0
    found = verified(tmp_path / "r.json")
    assert (found["format"], len(found["enclosures"])) == (6, 1)
    assert (
        tubepact.simulate(tmp_path / "r.json", "extreme", runs=2).robustness >= found["robustness"]
    )


def test_the_answer_depends_on_neither_the_workers_nor_the_files_form(cli, tmp_path):
    given = shuffled()
    (tmp_path / "p.toml").write_bytes(to_toml(given).replace("\n", "\r\n").encode("utf-8-sig"))
    (tmp_path / "p.json").write_text(json.dumps(given, indent=1))
    expected = in_shards(given).to_dict()
    for name, workers in (("p.toml", 1), ("p.json", 3)):
        assert (
            cli("run", name, "--out", "r.json", "--backend=processes", "--workers", workers)[0] == 0
        )
        found = verified(tmp_path / "r.json")
        assert found["stats"]["workers"] == workers
        assert [found[key] == expected[key] for key in ("subsystems", "problem")] == [True, True]


def test_a_round_is_one_message_to_each_worker_and_a_lost_one_is_replaced(monkeypatch):
    submit, sent = ProcessWorker.submit, []

    def spy(self, batch):
        sent.append(kind := type(batch.request).__name__)
        if kind in ("MakeOffers", "CertifyAll") and sent.count(kind) == 2:
            self._process.kill()
        return submit(self, batch)

    monkeypatch.setattr(ProcessWorker, "submit", spy)
    result = in_shards(mesh(60), backend="processes", workers=2)
    assert (result.stats["workers_lost"], bool(tubepact.verify(result))) == (2, True)
    assert 2 <= sent.count("EvaluateAll") <= 2 * result.stats["rounds"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p["subsystem"][33].update(A=[[1.0]]), "subsystem 'area34', A: expected a 2 x 2"),
        (
            lambda p: p["subsystem"][33].update(x0=[0, float("nan")]),
            "'area34', x0: expected finite",
        ),
        (lambda p: p["subsystem"][33].update(name="area2"), "'area2', name: used twice"),
        (lambda p: p["subsystem"][33].update(colour=1), "'area34': unknown key 'colour'"),
        (lambda p: p["coupling"][90].update(to="nobody"), "coupling 91, to: unknown subsystem"),
    ],
)
@pytest.mark.parametrize("written", [json.dumps, to_toml])
def test_an_error_names_its_place_in_the_file(cli, tmp_path, spoil, message, written):
    spoil(given := mesh(40))
    (tmp_path / "p").write_text(written(given))
    code, _, err = cli("run", "p", *SERIAL)
    assert (code, message in err) == (2, True), err


@pytest.mark.parametrize(
    "spoiled",
    [{"faults": ("forged",)}, {"score": Score(-1.0, False)}, {"overflow": np.ones((9, 1))}],
)
def test_one_tube_that_fails_its_check_is_never_passed(monkeypatch, spoiled):
    def check(dynamics, tube, level, models=()):
        pairs = zip(
            true_check(dynamics, tube, level, models), models or [dynamics.model], strict=True
        )
        return [replace(own, **spoiled) if m.name == "area7" else own for own, m in pairs]

    monkeypatch.setattr("agents.certify.check", check)
    monkeypatch.setattr("common.certificate.guarantee.check", check)  # after an overflow
    result = solve(mesh(24), time_limit=4, view=0)
    assert (result.status != "satisfied", "certificate" in result.stats["seconds"]) == (True, True)


def test_line_ends_inside_a_string_do_not_change_the_fingerprint(cli, tmp_path):
    text = to_toml(mesh(40)).replace('"F[0,6] G[0,2] psi1 and', '"""F[0,6] G[0,2] psi1\nand')
    for ending in ("\r\n", "\n"):
        (tmp_path / "p.toml").write_text(text.replace('psi2"\n', 'psi2"""\n'), newline=ending)
        code, _, err = cli("run", "p.toml", "--checkpoint", "c", *SERIAL)
        assert (code, "resuming" in err) == (0, ending == "\n"), err


def test_a_key_given_twice_is_still_an_error(cli, tmp_path):
    (tmp_path / "p.json").write_text('{"coupling": [], ' + json.dumps(mesh(40))[1:])
    assert "'coupling' is given twice" in cli("run", "p.json", *SERIAL)[2]


@pytest.mark.parametrize(
    "keys", [{"spec": "G (area40.f - f <= 1)"}, {"R": [[1.0]]}, {"spec": "G[0,1] (area40.f <= 1)"}]
)
def test_a_formula_or_a_cost_may_reach_across_shards(keys):
    given = mesh(40)
    given["subsystem"][0] |= keys
    result = solve(given, objective="satisfy")
    assert result.status == "satisfied"
    assert tubepact.verify(result)


def test_a_stopped_run_resumes_in_shards_or_whole(cli, tmp_path, monkeypatch):
    (tmp_path / "p.json").write_text(json.dumps(mesh(40)))
    line, ask = ("run", "p.json", "--checkpoint", "c", "--out", "r.json", *SERIAL), Pool.ask

    def late(self, request, *more):
        if type(request).__name__ == "CertifyAll":
            raise TimeoutError
        return ask(self, request, *more)

    with monkeypatch.context() as patch:
        patch.setattr(Pool, "ask", late)
        assert cli(*line)[0] == 5
    assert tubepact.load_result(tmp_path / "r.json").status == "unfinished"
    saved = (tmp_path / "c").read_bytes()
    for threshold in (20, 1000):
        monkeypatch.setattr(tuning, "HUGE_NETWORK", threshold)
        (tmp_path / "c").write_bytes(saved)
        assert "resuming from c, at stage 'contracts'" in cli(*line)[2]
        assert verified(tmp_path / "r.json")["status"] == "satisfied"


def test_a_network_of_real_size_on_the_command_line(tmp_path):
    run = Command("--ring", 3000, "--workers", 2, "--out", tmp_path / "r.json")
    assert run.finish()[0] == 0, run.log
    result = verified(tmp_path / "r.json")
    assert result["stats"]["usage"]["solves"] < 1500, "most programs are bunched"


def test_bunching_finds_the_solvers_optima():
    generator, count = np.random.default_rng(0), 60
    matrix, cost = generator.normal(size=(6, 9)), generator.normal(size=9)
    columns = Columns.listed(*np.indices(matrix.shape).reshape(2, -1), matrix.ravel(), 9)

    def varied(values):
        return values * generator.uniform(0.85, 1.15, (count, len(values)))

    columns = Columns(columns.start, columns.index, varied(columns.value))
    bounds = (
        -varied(np.ones(9)),
        varied(np.ones(9)),
        columns,
        -varied(np.ones(6)),
        varied(np.ones(6)),
    )
    programs, called = Program(varied(cost), *bounds), []

    def alone(k, basis):
        called.append(k)
        return solvers.solve(programs.one(k), "highs", basis)

    for k, found in enumerate(bunching.solve_all(programs, alone)):
        expected = solvers.solve(copy.deepcopy(programs.one(k)), "highs")
        assert found.x == pytest.approx(expected.x, abs=1e-8)
        assert found.column_duals == pytest.approx(expected.column_duals, abs=1e-8)
    assert 1 < len(called) < count - 10
