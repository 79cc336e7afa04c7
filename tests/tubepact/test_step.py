"""Always an input: `controller.step`, and its twins in the exports."""

import ctypes
import runpy
import subprocess

import control
import cvxpy as cp
import numpy as np
import pytest

import tubepact
from benchmarks import real
from benchmarks.corners import at_corners
from common.control.law import project
from tests.helpers import box, document, scalar, solve
from tests.tubepact.test_export import STRICT, needs_compiler

DIAMOND = {"H": [[1, 1], [1, -1], [-1, 1], [-1, -1]], "h": [1, 1, 1, 1]}
PLANE = {"states": ["x", "y"], "inputs": ["u", "v"], "A": np.eye(2), "B": np.eye(2), "x0": [0, 0]}
PLANE |= {"input_set": DIAMOND, "disturbance_set": box(0.1, 0.1)}
PLANTS = {
    "sensor": (document("real/one_sensor"), {}),
    "daily": (document("real/building_daily"), {}),
    "general for ever": (real.random_plant(11), {"feedback": "general"}),
    "polytope": (scalar("G[2,6] x >= 0.5", **PLANE), {}),
    "linear polytope": (scalar("G[2,inf] abs(x - 1) <= 0.5", **PLANE), {}),
}


def twins(result, name, folder):
    """`step` in C and in the exported module."""
    _, source = tubepact.export(result, name, folder / "unit.c")
    subprocess.run(["cc", *STRICT, "-fPIC", "-shared", source, "-o", folder / "u.so"], check=True)
    step, state = ctypes.CDLL(str(folder / "u.so")).unit_step, (ctypes.c_double * 100)()

    def in_c(y, t):
        u, distance = (ctypes.c_double * len(result.controller(name).inputs))(), ctypes.c_double()
        status = step(state, (ctypes.c_double * len(y))(*y), u, ctypes.byref(distance))
        return np.array(u), status == 0, distance.value

    module = runpy.run_path(tubepact.export(result, name, folder / "unit.py")[0])
    return in_c, module["control"].step


@needs_compiler
@pytest.mark.parametrize("plant", PLANTS)
def test_all_three_agree_in_closed_loop_and_far_outside(plant, tmp_path):
    given, options = PLANTS[plant]
    result, random = solve(given, **options), np.random.default_rng(0)
    name, given = result.problem.names[0], result.problem.to_dict()
    controllers = {own: result.controller(own) for own in result.problem.names}
    ours, others = controllers[name], twins(result, name, tmp_path)
    steps, limit = (
        120 if ours.period else 4,
        (given.get("defaults", {}) | given["subsystem"][0])["input_set"],
    )

    def compared(y, t):
        step = ours.step(y, t)
        for u, inside, distance in (other(y, t) for other in others):
            assert (u.tolist(), inside) == (step.u.tolist(), step.inside)
            assert min(distance, 1e300) == min(step.distance, 1e300)
        return step

    def inside(y, t):
        step = compared(np.float32(y).astype(float), t)
        assert (step.inside, step.distance) == (True, 0)
        return step.u

    at_corners(
        given | {"subsystem": [p | {"input_set": box(1e9)} for p in given["subsystem"]]},
        controllers | {name: inside},
        steps,
        0,
    )
    for t, size in enumerate([3, 30, 1e3, 1e9, 1e308] * 3, steps):
        u, is_inside, distance = compared(size * random.choice([-1.0, 1.0], len(ours.outputs)), t)
        assert (is_inside, distance > 0) == (False, True)
        if "H" in limit:
            assert (np.array(limit["H"]) @ u <= np.array(limit["h"]) + 1e-12).all()
        else:
            assert ((limit["lower"] <= u) & (u <= limit["upper"])).all()


@pytest.mark.parametrize("feedback", ["linear", "general"])
def test_an_excursion_dies_out(feedback):
    given = scalar("G abs(x) <= 1", A=[[1.1]], disturbance_set=box(0.1)) | {"forever": True}
    controller, x = solve(given, feedback=feedback).controller("a"), 0.0
    flags = []
    for t in range(60):
        step = controller.step([x], t)
        flags.append(step.inside)
        x = 1.1 * x + step.u[0] + 4.0 * (t == 20)
    assert (flags[20], flags[21], flags[-1]) == (True, False, True)
    assert controller([x], 10**9).shape == (1,)


def test_a_controller_with_a_memory_takes_the_steps_in_order():
    controller = solve("real/one_sensor").controller("cart")
    first = [controller([0.02], t)[0] for t in range(3)]
    with pytest.raises(tubepact.InputError, match="expected step 3 or 0, found 7"):
        controller([0.0], 7)
    with pytest.raises(tubepact.OutsideTubeError):
        controller([9.0], 3)
    assert not controller.step([9.0], 3).inside
    assert [controller([0.02], t)[0] for t in range(3)] == first


def test_split_takes_the_outputs_of_a_state_space():
    system = control.ss(0.5 * np.eye(3), np.eye(3)[:, :2], [[1, 0, 1], [0, 2, 0]], 0, dt=1)
    parts = {
        "a": {"states": [0, 2], "inputs": [0], "outputs": {"sum": 0}},
        "b": {"states": [1], "inputs": [1], "noise_set": tubepact.Box([-1], [1])},
    }
    a, b = tubepact.split(system, parts, x0=[0, 0, 0], horizon=3).to_dict()["subsystem"]
    assert (a["C"], a["outputs"], b["C"], b["outputs"]) == ([[1, 1]], ["sum"], [[2]], ["y1"])
    parts["b"]["outputs"] = [0]
    with pytest.raises(tubepact.InputError, match="reads another subsystem's states"):
        tubepact.split(system, parts, x0=[0, 0, 0], horizon=3)


@needs_compiler
def test_outside_the_tube_the_rate_limit_is_kept_beside_a_polytope(tmp_path):
    given = document("wrong/rate_polytope")
    result, faces = solve(given), given["subsystem"][0]["input_set"]
    steps, before = [result.controller("s").step, *twins(result, "s", tmp_path)], np.zeros(2)
    wild = np.random.default_rng(0).normal(size=(200, 2)) * np.tile([[1e3], [1e90]], (100, 1))
    for t, y in enumerate([[-100, 100]] * 100 + [[-100, -100]] * 20 + wild.tolist()):
        u, *others = (step(y, t)[0] for step in steps)
        assert [other.tolist() for other in others] == [u.tolist()] * 2
        assert (np.abs(u - before) <= np.add([0.01, 0.5], 1e-14)).all()
        assert (faces["H"] @ (before := u) <= np.add(faces["h"], 1e-14)).all()


@pytest.mark.parametrize("seed", range(20))
def test_the_projection_is_the_nearest_point(seed):
    random = np.random.default_rng(seed)
    normals, start = random.normal(size=(9, 3)), 5 * random.normal(size=3)
    rooms, x = random.uniform(0, 1, 9), cp.Variable(3)
    cp.Problem(cp.Minimize(cp.sum_squares(x - start)), [normals @ x <= rooms]).solve(cp.CLARABEL)
    assert project(normals.tolist(), rooms.tolist(), start.tolist()) == pytest.approx(
        x.value, abs=1e-5
    )
