"""Stacking like subsystems changes no answer and hides no fault."""

import numpy as np
import pytest

import tubepact
from agents.batching import cohort
from agents.batching.stacking import likeness, stack
from benchmarks.baseline import prepared
from benchmarks.networks import random_network, thickened
from common.certificate.channels import Contract
from common.certificate.check import check
from common.certificate.guarantee import check_tubes
from common.certificate.tubes import Dynamics, Tube
from common.certificate.verify import read_tubes
from common.problem import examples
from common.problem.build import build
from coordinator.options import Options
from tests.helpers import box, document, scalar, solve, solved


def varied(value, factor):
    if isinstance(value, dict):
        return {key: varied(entry, factor) for key, entry in value.items()}
    if isinstance(value, list):
        return [varied(entry, factor) for entry in value]
    return value * factor if isinstance(value, float) else value


def copies(given):
    """Three unconnected copies of a network, with every number a little different in each."""
    result = given | {"subsystem": [], "coupling": []}
    for k, factor in enumerate((1.0, 0.997, 1.002)):
        for entry in given["subsystem"]:
            own = varied(given.get("defaults", {}) | entry, factor)
            result["subsystem"].append(own | {"name": f"{entry['name']}_{k}"})
        for entry in given.get("coupling", []):
            ends = {end: f"{entry[end]}_{k}" for end in ("to", "from")}
            result["coupling"].append(varied(entry, factor) | ends)
    return result


def chain():
    given = scalar("F[0,3] x >= 1", horizon=4, disturbance_set=box(0.01))
    given["subsystem"] = [given["subsystem"][0] | {"name": name} for name in "abcd"]
    return given | {"spec": "G[1,4] (a.x - b.x >= 0.1 and 2*c.x - d.x >= 0.1)"}


SLANTED = {"center": [0.0, 0.001], "generators": [[0.002, 0.001], [0.001, -0.002]]}
PROBLEMS = {
    "mesh": (examples.mesh(30), {}),
    "many states": (thickened(examples.mesh(4), 9), {}),
    "exact couplings": (copies(random_network(5)), {"couplings": "exact"}),
    "short memory": (copies(document("time_varying")), {"memory": 2}),
    "cost": (copies(scalar("F[0,3] x >= 1", horizon=4, Q=[[1.0]], x_ref=[0.5])), {}),
    "shares": (chain(), {}),
    "slanted sets": (
        copies(
            scalar(
                "F[2,9] x + 2*y >= 1 and (y >= -1 U[0,9] x >= 0.2)",
                states=["x", "y"],
                A=[[1.0, 0.3], [0.0, 0.9]],
                B=[[0.0], [1.0]],
                x0=None,
                initial_set=SLANTED,
                disturbance_set=SLANTED,
            )
        ),
        {},
    ),
    **{f"random {seed}": (copies(random_network(seed)), {}) for seed in range(4)},
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_an_answer_does_not_depend_on_the_cohort(monkeypatch, name):
    given, options = PROBLEMS[name]
    monkeypatch.setattr("common.tuning.MOST_PARTS", 0)  # the copies are solved together
    sizes = []
    monkeypatch.setattr(
        cohort, "stack", lambda problems: sizes.append(len(problems)) or stack(problems)
    )
    together = solve(given, **options)
    assert max(sizes) > 1
    assert tubepact.verify(together).failures == ()
    sizes.clear()
    monkeypatch.setattr(cohort, "_ENTRIES", 0)
    assert solve(given, **options).to_dict()["subsystems"] == together.to_dict()["subsystems"]
    assert max(sizes) == 1


@pytest.mark.parametrize(
    "change",
    [
        {"spec": "F[0,3] x >= 2"},
        {"A": [[0.0]]},
        {"A": [[[1.0]], [[1.0]], [[0.5]]]},
        {"input_set": {"H": [[1.0], [-2.0]], "h": [1.0, 1.0]}},
        {"input_set": None, "state_set": box(1.0)},
        {"input_set": [box(1.0), box(1.0), {"upper": [1.0]}]},
        {"x0": None, "initial_set": box(0.1)},
        {"disturbance_set": box(0.1)},
    ],
)
def test_what_is_not_stacked_keeps_subsystems_apart(change):
    given = scalar("F[0,3] x >= 1")
    (first,) = given["subsystem"]
    given["subsystem"] += [first | {"name": "b", "x0": [0.3]}, first | {"name": "c"} | change]
    a, b, c = map(likeness, prepared(build(given), Options())[0].instance.problems)
    assert a == b != c


@pytest.mark.parametrize("part", ["dynamics", "start", "limit", "contract", "finite"])
def test_a_stacked_check_blames_whom_a_lone_one_does(part):
    network = build(document("ring20"))
    tubes = read_tubes(network, solved("ring20").to_dict()["subsystems"])
    if part == "contract":
        tubes[7].contract.size[5] /= 2
    elif part == "limit":
        network.models[7].limits.bound[:] /= 2
    else:
        step, error = {"dynamics": (4, 1e-9), "start": (0, 1e-9), "finite": (2, np.nan)}[part]
        tubes[7].sections[step][0, 0] += error

    def contract(some):
        arrays = zip(*[(tube.contract.center, tube.contract.size) for tube in some], strict=True)
        return Contract(*map(np.array, arrays), None)

    sources = [contract([tubes[m.sources[k]] for m in network.models]) for k in range(2)]
    sections = [np.array(same) for same in zip(*[tube.sections for tube in tubes], strict=True)]
    model, reduction = (
        stack(prepared(network, Options())[0].instance.problems).model,
        tubes[0].reduction,
    )
    together = check(
        Dynamics(model, sources, reduction),
        Tube(sections, contract(tubes), reduction, None),
        0.0,
        network.models,
    )
    alone = check_tubes(network, tubes)
    assert together[7].faults
    assert [(v.faults, v.score) for v in together] == [(v.faults, v.score) for v in alone]
