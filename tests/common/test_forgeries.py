"""For each check of the checker, and each kind of law, a forged result that it alone rejects.

The network is a chain of three. The forgeries are of the middle one, whose law is of the kind.
"""

import copy
import functools
from dataclasses import replace

import numpy as np
import pytest

from common.certificate.channels import Contract
from common.certificate.entries import from_entry
from common.certificate.guarantee import check_one
from common.certificate.tubes import Reduction, Tube
from common.certificate.verify import stored_network, verify
from tests.common.forging import assert_only
from tests.helpers import box, scalar, solve

KINDS = {
    "general": ({}, {}, "general"),
    "template": ({"state_template": [[2.0]]}, {}, "general"),
    "linear": ({}, {}, "linear"),
    "sensor": ({"noise_set": box(0.01)}, {}, "linear"),
    "linear with an error": ({}, {"A_error": [[0.01]]}, "linear"),
    "general with an error": ({}, {"A_error": [[0.01]]}, "general"),
    "linear for ever": ({}, {}, "linear"),
    "general for ever": ({}, {}, "general"),
}
LINEAR = [kind for kind, (_, _, feedback) in KINDS.items() if feedback == "linear"]
every_kind = pytest.mark.parametrize("kind", KINDS)
pytestmark = pytest.mark.xdist_group("forgeries")


@functools.cache
def _solved(kind, disturbance):
    keys, error, feedback = KINDS[kind]
    own = scalar("G abs(x) <= 2", A=[[0.5]], x0=[1.0], disturbance_set=box(0.05))["subsystem"][0]
    middle = own | keys | {"name": "middle", "disturbance_set": box(disturbance)}
    middle |= (
        {"rate_set": box(3.0), "u0": [0.0], "state_set": box(3.0), "Q": [[1.0]]} if not keys else {}
    )
    given = {"forever": True} if "ever" in kind else {"horizon": 5}
    given |= {"subsystem": [own | {"name": "first"}, middle, own | {"name": "last"}]}
    given["coupling"] = [
        {"to": "middle", "from": "first", "A": [[0.1]]} | error,
        {"to": "last", "from": "middle", "A": [[0.1]]},
    ]
    given["spec"] = "G middle.x + last.x <= 5"
    result = solve(given, feedback=feedback, objective="satisfy").to_dict()
    assert (result["status"], verify(result).failures) == ("satisfied", ())
    assert ("gain" in result["subsystems"][1]) == (feedback == "linear")
    return result


def honest(kind, disturbance=0.05):
    """A result, the middle one's table in its problem, and the middle one's entry."""
    result = copy.deepcopy(_solved(kind, disturbance))
    return result, result["problem"]["subsystem"][1], result["subsystems"][1]


@pytest.mark.parametrize(
    ("kind", "key"),
    [(kind, key) for kind in KINDS for key in ("state_set", "input_set")]
    + [(kind, "rate_set") for kind, (keys, _, _) in KINDS.items() if not keys],
)
def test_a_hard_limit_that_is_left(kind, key):
    result, table, _ = honest(kind)
    table[key] = {"lower": [2.5], "upper": [3.0]}
    assert_only(result, f"'middle': the tube leaves the {key}")


@every_kind
def test_a_contract_that_the_listener_believes_and_the_tube_leaves(kind):
    (result, _, entry), (calm, _, promised) = honest(kind, 0.6), honest(kind)
    witness = {key: own for key, own in entry["contracts"].items() if key == "multipliers"}
    entry["contracts"] = promised["contracts"] | witness
    result["subsystems"][2] = calm["subsystems"][2]
    assert_only(result, "'middle': the tube leaves its contract")


@every_kind
def test_a_tube_from_another_start(kind):
    result, table, _ = honest(kind)
    table["x0"] = [1.001]
    assert_only(result, "'middle': the tube at step 0 does not follow from the initial state")


@every_kind
def test_a_plan_for_another_drift(kind):
    result, table, _ = honest(kind)
    table["disturbance_set"] = {"lower": [-0.04], "upper": [0.06]}
    assert_only(result, "'middle': the tube at step 1 does not follow from the step before")


@every_kind
def test_a_tube_that_is_too_narrow(kind):
    result, table, _ = honest(kind)
    table["disturbance_set"] = box(0.0501)
    words = "its boxes are not those" if kind in LINEAR else "the tube at step 1 does not follow"
    failures = verify(result).failures
    assert len(failures) == 1 or "leaves its contract" in failures[0]
    assert f"'middle': {words}" in failures[-1]


@pytest.mark.parametrize("kind", LINEAR)
def test_boxes_that_would_make_the_controller_refuse_a_state(kind):
    result, _, entry = honest(kind)
    entry["state_tube"][3]["generators"][0][0] *= 0.99
    assert_only(result, "'middle': its boxes are not those of its linear law")


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in LINEAR])
def test_a_generator_too_many(kind):
    result, table, _ = honest(kind)
    table |= {"x0": None, "initial_set": {"lower": [0.75], "upper": [1.25]}}
    assert_only(result, "'middle': the tube has 0 generators at step 0")


@pytest.mark.parametrize("kind", ["linear for ever", "general for ever"])
def test_a_loop_that_does_not_close(kind):
    result, _, entry = honest(kind)
    entry["state_tube"][-1]["center"][0] += 1e-12
    assert_only(result, "'middle': the tube does not close: its last section")


def test_a_general_tube_whose_last_step_misses_its_loop():
    result, _, entry = honest("general for ever")
    entry["input_tube"][-1]["center"][0] += 0.01
    assert_only(result, "'middle': the tube does not close: it ends outside")


def test_a_law_under_which_nothing_dies_out():
    result, _, entry = honest("linear for ever")
    entry["gain"] = [[0.7, 0.0]]
    assert_only(result, "'middle': the tube does not close: a deviation does not die out")


def test_a_template_with_no_true_witness():
    result, _, entry = honest("template")
    entry["contracts"]["multipliers"][3] = (
        0.5 * np.array(entry["contracts"]["multipliers"][3])
    ).tolist()
    assert_only(result, "'middle': the tube leaves its contract at step 3")


def test_a_contract_whose_negative_size_would_pass_for_rounding():
    result, _, entry = honest("general")
    entry["contracts"]["size"][0][0] = -1e-300
    assert "'middle': the tube leaves its contract at step 0" in verify(result).failures[0]


def test_a_witness_so_large_that_its_rounding_has_no_bound():
    result, _, _ = honest("template")
    network = stored_network(result)
    tubes = [
        from_entry(model, entry)
        for model, entry in zip(network.models, result["subsystems"], strict=True)
    ]
    contract, largest = tubes[1].contract, np.finfo(float).max
    template = np.concatenate([contract.template, 0 * contract.template], axis=-1)
    size = np.hstack([contract.size, np.full_like(contract.size, largest)])
    witnesses = [np.vstack([own, largest * np.eye(*own.shape)]) for own in tubes[1].multipliers]
    forged = Contract(contract.center, size, template)
    tubes[1] = replace(tubes[1], contract=forged, multipliers=witnesses)
    faults = check_one(network, tubes.__getitem__, 1, {}).faults
    assert faults == ("the tube leaves its contract at step 0",)


def _deadbeat(pole):
    """A network of one, and the tube whose first input cancels its state but for rounding."""
    given = scalar("true", horizon=6, A=[[pole]], x0=[0.1], input_set=None)
    sections = [np.array([[0.1], [-0.1 * pole]]), *np.zeros((6, 2, 1))]
    tube = Tube(sections, Contract(np.zeros((6, 0)), np.zeros((6, 0)), None), Reduction(), None)
    return stored_network({"format": 6, "problem": given}), tube


def _faults(network, tube):
    return check_one(network, [tube].__getitem__, 0, {}).faults


def test_a_plant_that_amplifies_rounding_past_every_number():
    assert _faults(*_deadbeat(2.0)) == ()
    assert _faults(*_deadbeat(1e99)) == ("the tube's rounding error grows without bound",)


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_a_tube_that_is_not_finite(value):
    network, tube = _deadbeat(2.0)
    tube.sections[3][1] = value
    assert _faults(network, tube) == ("the tube is not finite",)


def test_a_template_with_no_witness_at_all():
    network, tube = _deadbeat(2.0)
    forged = replace(tube, contract=replace(tube.contract, template=np.zeros((1, 0, 0))))
    assert _faults(network, forged) == ("the contract has a template but no multipliers",)


@every_kind
@pytest.mark.parametrize(
    ("forge", "words"),
    [
        (lambda r: r.update(robustness=r["robustness"] + 1e-4), "the network claims a robustness"),
        (lambda r: r.update(robustness=None), "the network claims a robustness"),
        (lambda r: r["subsystems"][1].update(robustness=1.5), "'middle' claims a robustness"),
        (
            lambda r: r["problem"].update(spec="G middle.x + last.x <= 1.9"),
            "the status is 'satisfied'",
        ),
        (lambda r: r.update(status="violated"), "the status is 'violated'"),
        (lambda r: r["problem"].update(min_robustness=1.5), "the status is 'satisfied'"),
        (lambda r: r.update(robustness=-1.0), "the robustness claimed is under 0"),
        (lambda r: r.update(horizon=4), "the horizon is"),
        (lambda r: r.update(cost=-1.0), "the cost claimed is"),
    ],
)
def test_a_claim_that_the_tubes_do_not_prove(kind, forge, words):
    result = honest(kind)[0]
    forge(result)
    assert any(words in failure for failure in verify(result).failures[:1])


@every_kind
def test_a_formula_that_the_tube_does_not_meet(kind):
    result, table, entry = honest(kind)
    table["spec"] = "G x <= 0.9"
    result["robustness"] = entry["robustness"] = -1.0
    assert_only(result, "the status is 'satisfied', but the tubes guarantee a robustness of -0.1")
