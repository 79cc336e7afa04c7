"""The check against rational arithmetic, on honest results and on forged ones."""

import functools
import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import tubepact
from benchmarks import exact
from benchmarks.awkward_problems import awkward
from common.arithmetic import accurate_dot
from common.certificate.channels import Contract
from common.certificate.entries import to_entries
from common.certificate.guarantee import check_tubes
from common.certificate.rounding import carry
from common.certificate.tubes import Dynamics
from common.certificate.verify import read_tubes, stored_network, verify
from tests.helpers import CASES, assert_sound, box, scalar, solve


def test_a_sum_of_products_is_within_its_bound():
    random = np.random.default_rng(0)
    for _ in range(300):
        a, b = random.normal(size=(2, 7)) * 10.0 ** random.integers(-12, 12, (2, 7))
        constant = -(a @ b) * random.integers(2)
        value, bound = accurate_dot(a, b, constant)
        true = sum(Fraction(x) * Fraction(y) for x, y in zip(a, b, strict=True)) + Fraction(
            constant
        )
        assert abs(Fraction(value) - true) <= bound <= 2e-16 * abs(value) + 1e-28 * abs(a) @ abs(b)
    assert accurate_dot(np.array([1.0, -1.0]), np.array([1e13, 1e13]), 0.1) == (0.1, 0.0)


def test_a_carried_error_covers_the_worst_defects_and_does_not_wrap():
    turn = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]])
    error = carry(np.tile(turn, (1, 200, 1, 1)), np.zeros((1, 201, 2, 1)), np.ones((1, 201, 2)))
    worst = sum(np.abs(np.linalg.matrix_power(turn, k)).sum(axis=1) for k in range(201))
    assert (worst <= error.signals[0, -1]).all()
    assert (error.signals[0, -1] <= 2 * worst).all()


@functools.cache
def honest(seed):
    given = awkward(seed)
    first = given["subsystem"][0]  # two more inputs, which cancel and have no limits
    for key in ("input_set", "R", "u_ref", "Q", "x_ref"):
        first.pop(key, None)
    for part in given["subsystem"]:
        part |= dict.fromkeys(("Q", "R", "x_ref", "u_ref"))
    first["B"] = [[*row, row[0], -row[0]] for row in first["B"]]
    first["inputs"] = [*first["inputs"], "plus", "minus"]
    for coupling in given["coupling"]:
        if coupling["from"] == "s0":
            coupling["B"] = [[*row, 0, 0] for row in coupling["B"]]
    return json.dumps(solve(given, objective="satisfy", method="centralized").to_dict())


def forged(seed, random):
    """One edit of any size, with all that follows from it and every claim made to fit."""
    data = json.loads(honest(seed))
    network = stored_network(data)
    tubes, models = read_tubes(network, data["subsystems"]), network.models
    k, when = int(random.integers(len(models))), int(random.integers(network.horizon))
    small, large = 10 ** random.uniform(-17, -2), 10 ** random.uniform(0, 17)
    kind, contract = random.integers(5), tubes[k].contract
    if kind == 0:
        for section in tubes[0].sections[:-1]:
            section[-2:, 0] += large * np.abs(section[models[0].n, 0])
    if kind == 1:
        contract.size[:] *= 1 - small
    if kind == 2 and contract.template is None and contract.size.size:
        seen = np.eye(len(models[k].seen))
        witnesses = [
            np.vstack([s[models[k].seen], np.full((2, s.shape[1]), large)])
            for s in tubes[k].sections[:-1]
        ]
        template = np.c_[seen, seen[:, :1], -seen[:, :1]][None]
        for witness, center in zip(witnesses, contract.center, strict=True):
            witness[:-2, 0] -= center
        size = np.array([np.abs(witness).sum(axis=1) for witness in witnesses]) * (1 - small)
        tubes[k] = replace(
            tubes[k], contract=Contract(contract.center, size, template), multipliers=witnesses
        )
    for j, (model, tube) in enumerate(zip(models, tubes, strict=True)):
        dynamics = Dynamics(model, [tubes[i].contract for i in model.sources], tube.reduction)
        for t in range(network.horizon):
            states = dynamics.advance(t, tube.sections[t])
            if states.shape[1] != tube.sections[t + 1].shape[1]:
                return None
            if j == k and t >= when and kind >= 3:  # a drift, or a tube that shrinks
                states[:, slice(0, 1) if kind == 3 else slice(1, None)] *= 1 - small
            if kind == 0:
                states[np.abs(states) < 1e-13 * large * np.abs(states[:, :1])] = 0
            tube.sections[t + 1][: model.n] = states
    claims = [verdict.score.stored for verdict in check_tubes(network, tubes)]
    data["subsystems"] = [
        next(to_entries([model], tube, [min(claim, 1e9)]))
        for model, tube, claim in zip(models, tubes, claims, strict=True)
    ]
    return data


@pytest.mark.parametrize("seed", [0, 4, 8, 16, 20, 24])
def test_no_forgery_proves_more_than_is_true(seed):
    random, accepted, refused = np.random.default_rng(seed), 0, 0
    for data in [
        json.loads(honest(seed)),
        *filter(None, (forged(seed, random) for _ in range(20))),
    ]:
        checked = verify(data)
        if checked.robustness is None:
            refused += 1
            continue
        accepted += 1
        truth = exact.check(data)
        assert truth.robustness >= checked.robustness - checked.forgiven
        assert truth.breach <= checked.forgiven
    assert accepted > 2 and refused > 0


@pytest.mark.parametrize(("name", "truth"), [("edited_inputs", -0.9), ("edited_template", -1.9)])
def test_edited_results_are_refused(cli, name, truth):
    path = CASES / "wrong" / f"{name}.json"
    assert cli("verify", path)[0] == 3
    assert tubepact.verify(path).robustness <= truth + 1e-9


def test_nothing_is_simulated_or_controlled_by_a_result_that_fails(cli):
    path = CASES / "wrong" / "edited_limit.json"
    code, out, err = cli("simulate", path)
    assert (code, "guaranteed" in out, "fails its check" in err) == (3, False, True)
    with pytest.raises(tubepact.InputError, match="fails its check"):
        tubepact.load_result(path).controller("left")


def test_a_drift_that_an_unstable_plant_amplifies_is_counted():
    given = scalar("G[40,40] x <= 1", A=[[3.0]], x0=[1.0], inputs=None, B=None, input_set=None)
    given["subsystem"][0]["disturbance_set"] = {"lower": [-2 + 1e-13], "upper": [-2 + 1e-13]}
    assert solve(given).robustness < -1e5
    data = solve(given, feedback="general").to_dict()
    for section in data["subsystems"][0]["state_tube"]:
        section["center"] = [1.0]
    data |= {"status": "satisfied", "robustness": 0.0}
    data["subsystems"][0]["robustness"] = 0.0
    assert verify(data).robustness <= exact.check(data).robustness < -1e5


def test_feedback_holds_the_rounding_of_an_unstable_plant_at_its_corners():
    given = scalar("G[1,80] abs(x) <= 0.3", A=[[3.0]], x0=[0.1], disturbance_set=box(0.1))
    result = solve(given, objective="robustness")
    assert result.robustness == pytest.approx(0.2, abs=1e-6)
    x, law = 0.1, result.controller("a")
    for t in range(80):
        x = 3 * x + law([x], t)[0] + 0.1
        assert 0.3 - abs(x) >= result.robustness


def test_what_is_forgiven_is_small_and_said():
    given = scalar("G[3,3] x == 0.3", input_set={"lower": [0.1], "upper": [0.1]})
    result = solve(given)
    assert (result.status, result.robustness) == ("satisfied", 0)
    assert -exact.check(result.to_dict()).robustness <= tubepact.verify(result).forgiven < 1e-15
    assert result.to_dict()["forgiven"] > 0
    assert "forgiven" in str(result)
    assert_sound(given, result, runs=1)


def test_a_polytopes_proof_cannot_hide_behind_its_units():
    data = solve("wrong/polytope_units").to_dict()
    assert verify(data)
    data["enclosures"][0] |= {
        "basis": [[1e-9, 0], [0, 1e-9]],
        "multipliers": [[1, 0, 0, 0], [0, 0, 1e14, 0], [0, 1, 0, 0], [0, 0, 0, 1e14]],
    }
    network = stored_network(data)
    start = network.models[0]
    assert start.start.radius[0] + start.set_rounding[0, 0] >= 2e-9
    assert not verify(data)
