import warnings

import pytest

import tubepact
from benchmarks.grids import uncontrolled_robustness
from tests.helpers import CASES, assert_sound

TEXT = (CASES / "five_buses.m").read_text()


def imported(tmp_path, text, encoding="utf-8"):
    (tmp_path / "case.m").write_bytes(text.encode(encoding))
    with warnings.catch_warnings(record=True, action="always") as caught:
        document = tubepact.import_matpower(tmp_path / "case.m").to_dict()
    return document, "\n".join(str(warning.message) for warning in caught)


def test_taps_negative_reactances_islands_and_units_out_of_service(tmp_path):
    document, warned = imported(tmp_path, TEXT)
    parts = {part["name"]: part for part in document["subsystem"]}
    assert list(parts) == ["bus10", "bus20", "bus30", "bus50"]
    lines = {
        (c["to"], c["from"]): c["A"][1][0] / parts[c["to"]]["B"][1][0] for c in document["coupling"]
    }
    expected = {("bus10", "bus20"): 2, ("bus10", "bus30"): 2, ("bus20", "bus30"): -0.5}
    assert lines == pytest.approx(expected | {pair[::-1]: b for pair, b in expected.items()})
    assert 0.01 / parts["bus30"]["B"][1][0] == pytest.approx(2 * (5 * 3 + 0.6) / 60)
    for name, part in parts.items():  # turning every angle alike moves no power
        pulls = [part["A"][1][0], *(c["A"][1][0] for c in document["coupling"] if c["to"] == name)]
        assert sum(pulls) == pytest.approx(0, abs=1e-15)
    assert all(
        text in warned for text in ("negative reactance", "1 buses are isolated", "2 islands")
    )
    assert "MATLAB" not in warned


def test_statements_after_the_tables_are_warned_of(tmp_path):
    document, warned = imported(tmp_path, TEXT + "mpc.branch(:, 4) = mpc.branch(:, 4) / 16;\n")
    assert document == imported(tmp_path, TEXT.replace("\n", "\r\n"), "utf-16")[0]
    assert "line 23: this MATLAB statement" in warned


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("10 20 0 0.5", "10 21 0 0.5", "mpc.branch, row 1: there is no bus 21"),
        ("10 20 0 0.5", "10 20 0 1/2", "mpc.branch, row 1, BR_X: expected a finite number"),
        ("10 30 0 0.4", "10 30 0.4", "mpc.branch, row 2: expected 13 columns"),
        ("mpc.gen =", "gen =", "no plain mpc.gen"),
    ],
)
def test_a_bad_case_is_named(tmp_path, old, new, message):
    with pytest.raises(tubepact.InputError, match=message):
        imported(tmp_path, TEXT.replace(old, new))


@pytest.mark.parametrize("case", ["case39", "case118"])
def test_real_grids_are_certified_and_fail_without_control(cli, tmp_path, case):
    assert cli("import", "matpower", case)[0] == 0
    problem = tubepact.load_problem(tmp_path / f"{case}.toml")
    result = tubepact.synthesize(problem, backend="serial")
    assert (result.status, len(problem.names)) == ("satisfied", int(case[4:]))
    assert_sound(problem.to_dict(), result, runs=2)
    assert uncontrolled_robustness(problem) == pytest.approx(-0.03, abs=0.005)
