"""Each bound within a step, apart from the others, against the exact flow at many instants.

In a sum, a loose term hides one that is missing. So the grids here are coarse, and each plant has
one cause of its remainder.
"""

import itertools

import numpy as np
import pytest
from scipy.interpolate import BPoly
from scipy.linalg import expm

from common.arrays import at
from common.certificate.verify import stored_network
from common.errors import InputError
from common.problem.component import Component, _Sweep
from common.problem.curves import Grid, Piece, control_points
from common.problem.flow import Flow
from common.problem.kernels import ByState, ByTime
from common.problem.ranges import Steps

TIMES = np.linspace(0, 1, 513)
PLANTS = {
    "growing": [[0.3, 1.0], [1.0, 0.0]],
    "dying": [[-2.0, 0.0], [0.0, -0.5]],
    "swinging": [[0.0, 5.0], [-5.0, -0.2]],
    "turning": [[-0.5, -1.5], [1.0, -1.0]],
    "ringing": [[0.0, 20.0], [-20.0, 0.0]],
}
GRIDS = [(0.0, 1.0), (0.0, 0.5, 1.0), (0.0, 0.125, 0.25, 1.0)]
every_plant = pytest.mark.parametrize("plant", PLANTS)
every_grid = pytest.mark.parametrize("ends", GRIDS, ids=len)
each_format = pytest.mark.parametrize("legacy", [False, True], ids=["new", "earlier"])


def rates(plant):
    """Over z: two states, an input and two disturbances."""
    return np.hstack([PLANTS[plant], [[0.5], [1.0]], np.eye(2)])


def flows(M):
    """The states' rows of `exp(M t)`, at each of the times."""
    step = expm(np.vstack([M, np.zeros((3, 5))]) * TIMES[1])
    found = np.eye(2, 5)[None]
    while len(found) < len(TIMES):
        found, step = np.concatenate([found, found @ step]), step @ step
    return found[: len(TIMES)]


def held(M, ends, legacy, error=0.0, on_a_bound=False):
    component = Component(M[None], (error + 0 * M)[None], both := np.arange(2))
    return component.step_maps(0, Grid(ends, 3, legacy), 1, both, np.full(2, on_a_bound))


def curve(first, rows, last, ends, legacy):
    """At each of the times, the cubics through the control points that follow the two states."""
    inner = list(rows[2:].reshape(2, -1, rows.shape[1]).swapaxes(0, 1))
    for k in range(0 if legacy else len(ends) - 2):
        share = (ends[k + 1] - ends[k]) / (ends[k + 2] - ends[k])
        inner.insert(3 * k + 2, (1 - share) * inner[3 * k + 1] + share * inner[3 * k + 2])
    points = np.array([first + 0 * inner[0], *inner, last + 0 * inner[0]])
    return BPoly(np.stack([points[k : k + 4] for k in range(0, len(inner), 3)], 1), ends)(TIMES)


@every_plant
@every_grid
@pytest.mark.parametrize(("legacy", "on_a_bound"), [(False, False), (False, True), (True, False)])
def test_the_remainder_covers_what_the_cubics_miss(plant, ends, legacy, on_a_bound):
    found = held(M := rates(plant), ends, legacy, on_a_bound=on_a_bound)
    missed = np.abs(flows(M) - curve(np.eye(2, 5), found.rows, found.rows[:2], ends, legacy))
    assert (missed <= curve(0, found.remainder, 0, ends, legacy) + 1e-12).all()


@every_plant
@every_grid
@each_format
def test_the_spreads_cover_a_disturbance_that_varies(plant, ends, legacy):
    """The tube may have less than the box at the next step, but never less than was reached."""
    found, kicks = held(M := rates(plant), ends, legacy), np.diff(flows(M)[..., 3:], axis=0)
    reached = np.insert(np.abs(kicks).cumsum(axis=0), 0, 0, axis=0)
    weight = curve(0, 0 * found.spread, 1, ends, legacy)
    assert (reached <= curve(0, found.spread, 0, ends, legacy) + weight * reached + 1e-12).all()
    varied = np.abs(kicks - found.steady * TIMES[1]).sum(axis=0)
    assert (varied <= found.spread[:2] + 1e-12).all()


@every_plant
@every_grid
@pytest.mark.parametrize("size", [0.001, 0.1])
def test_the_errors_cover_every_matrix_within_them(plant, ends, size):
    M, error = rates(plant), size * np.array([[1, 1, 0, 0, 0], [0, 1, 1, 0, 0]])
    found = held(M, ends, False, error)
    for sign in (1, -1):
        change = flows(M + sign * error) - flows(M)
        changed = np.abs(change)  # and a disturbance may take the worst sign at each instant
        changed[1:, :, 3:] = np.abs(np.diff(change[..., 3:], axis=0)).cumsum(axis=0)
        assert (changed <= curve(0, found.error, found.error[:2], ends, False) + 1e-12).all()


def test_errors_act_on_what_they_have_caused():
    M, error = np.eye(2, 5, 3), np.eye(2, 5)
    assert held(M, GRIDS[0], False, 0.5 * error).error[0, 0] >= np.expm1(0.5)
    with pytest.raises(InputError, match="too large to bound"):
        held(M, GRIDS[0], False, 3 * error)


@every_plant
def test_a_piece_has_bounds_for_each_instant(plant):
    flow = Flow(M := rates(plant), both := np.arange(2))
    sweep = _Sweep(flow, whole := flow.over(1), ByState(whole[:, -2:]), has_errors=True)
    piece, course = sweep.piece(0.0, 1.0, both), flows(M)
    line = piece.initial + piece.rise * TIMES[:, None, None]
    assert (np.abs(course[..., :2]) <= np.minimum(line, piece.highest) + 1e-12).all()
    assert (np.abs(course) <= sweep.peak + 1e-12).all()
    fourth = course[..., :2] @ np.linalg.matrix_power(M[:, :2], 3) @ M
    assert (np.abs(fourth) <= piece.fourth + 1e-9).all()


def test_a_joint_is_covered_where_a_kernel_ends_at_once():
    """It is 1 in the first half of the step, and nothing in the second."""
    none, ones, ends = np.zeros((2, 1)), np.ones((2, 1)), GRIDS[1]
    pieces = [
        Piece(0.5, *[none] * 5, before, kernel, kernel, none)
        for before, kernel in ((none, ones), (ones / 2, none))
    ]
    points = control_points(pieces, Grid(ends, 3, False), np.zeros(2, bool))
    spreads = np.vstack([none, np.hstack([point.spread for point in points]).reshape(-1, 1)])
    assert (np.minimum(TIMES, 0.5) <= curve(0, spreads, 0.5, ends, False)[:, 0, 0] + 1e-12).all()


@pytest.mark.parametrize("A", [*PLANTS.values(), [[-3000.0, 3000.0], [1.0, -1.0]]], ids=str)
def test_the_cells_fill_a_piece_and_bound_each_change(A):
    M = np.hstack([A, [[0.0], [1.0]], np.eye(2)])
    cells = list(Flow(M, np.arange(2)).cells(0.5))
    assert sum(cell.length for cell in cells) == pytest.approx(0.5)
    for cell, width, share in itertools.product((cells[0], cells[-1]), (2, 5), (0.1, 1)):
        step = expm(np.vstack([M, np.zeros((3, 5))]) * cell.length * share) - np.eye(5)
        most = min(1, share * cell.haste) * cell.change(np.eye(2, width))
        assert (np.abs(step[:2, :width]) <= most + 1e-12).all()


@pytest.mark.parametrize("way", ["by_boxes", "by_responses"])
@pytest.mark.parametrize("cause", ["start", "input", "center", "radius", "error", "gain"])
def test_the_ranges_hold_the_furthest_run(way, cause):
    """Nothing is negative, so that run has everything at its upper end."""
    later, h = np.array([0.0, 1.0, 1.0, 1.0]), 4
    gain = np.array([[[1.2, 1.0]]]) + (later[:, None, None] if cause == "gain" else 0)
    error, is_started = 0.5 * (cause == "error") + 0 * gain, cause in ("start", "error", "gain")
    center, radius = (later[:, None] * (cause == name) for name in ("center", "radius"))
    allowed = np.array([[[-np.inf, 0.0]] * h, [[np.inf, 0.0]] * h])
    allowed[1, :, 1] = (cause == "input") * (later if way == "by_boxes" else 1)
    steps = Steps(gain, error, center, radius, np.array([[0.0], [is_started]]), np.arange(1))
    x = 1.0 * is_started
    for t in range(h - 1):
        x = (at(gain + error, t) @ [x, allowed[1, t, 1]] + center[t] + radius[t])[0]
    box = steps.by_boxes(allowed, range(h))
    if way == "by_responses":
        box = steps.by_responses(box * [1.5, 1], h)
    assert x - 1e-12 <= box[1, 0] <= 3 * x


def ends_of(lower, upper):
    return {"lower": list(lower), "upper": list(upper)}


def then(early, last):
    return [early] * 5 + [last]


ZERO, STILL = [[0.0, 0.0], [0.0, 0.0]], ends_of([0, 0], [0, 0])
CAUSES = {
    "a start": {"initial_set": ends_of([0, 0], [1, 1])},
    "a start about zero": {"initial_set": ends_of([-1, -1], [1, 1])},
    "an input": {"input_set": ends_of([-1], [1])},
    "an early input": {"input_set": then(ends_of([-1], [1]), ends_of([0], [0])), "input_delay": 1},
    "an input before the start": {"input_delay": 1, "u0": [1.0]},
    "a drift": {"disturbance_set": ends_of([1, 1], [1, 1])},
    "a late drift": {"disturbance_set": then(STILL, ends_of([1, 1], [1, 1]))},
    "a disturbance": {"disturbance_set": then(ends_of([-1, -1], [1, 1]), STILL)},
    "a disturbance of the other": {"disturbance_set": then(ends_of([0, -1], [0, 1]), STILL)},
    "a stiffening": {"initial_set": ends_of([1, 1], [1, 1])}
    | {"A": [ZERO, *[[[0.0, 0.5], [0.5, 0.0]]] * 5]},
    "an error": {"initial_set": ends_of([1, 1], [1, 1])}
    | {"A_error": then([[0.2, 0.0], [0.0, 0.2]], ZERO)},
    "a late error": {"initial_set": ends_of([1, 1], [1, 1])}
    | {"A_error": then(ZERO, [[0.2, 0.0], [0.0, 0.2]])},
    "an error and a drift": {"A_error": [[0.2, 0.0], [0.0, 0.2]]}
    | {"disturbance_set": ends_of([1, 1], [1, 1])},
    "an error and a disturbance": {"A_error": [[0.2, 0.0], [0.0, 0.2]]}
    | {"disturbance_set": ends_of([-1, -1], [1, 1])},
}


def network_of(keys, room, version=6, far=None, coupling=None, loop=None, dt=1):
    """`a' = b / 2` and `b' = a / 2 + u`. With little room, the remainder is a model error."""
    own = {"name": "s", "states": ["a", "b"], "inputs": ["u"], "A": [[0.0, 0.5], [0.5, 0.0]]}
    own |= {"B": [[0.0], [1.0]], "initial_set": STILL, "input_set": ends_of([0], [0])}
    own |= {"disturbance_set": STILL, "spec": f"G abs(a) <= {room}"} | keys
    problem = {"dt": dt, "horizon": 6, "discretize": "zoh", "subsystem": [own]}
    problem |= {"forever": True, "horizon": 1} if loop else {}
    if far:
        other = {"name": "far", "states": ["y"], "A": [[0.0]], "initial_set": ends_of([0], [0])}
        problem |= {"subsystem": [own, other | far], "negligible": 0.01}
        problem["coupling"] = [{"to": "s", "from": "far"} | coupling]
    return own, stored_network({"format": version, "problem": problem, "loop": loop})


def assert_covered(network, t, signals, A, pushed):
    """The course of `a` from these signals, under `x' = A x + pushed`, is under its cubic."""
    model = network.models[0]
    seen = np.concatenate([[], *(signals[j][network.models[j].seen] for j in model.sources)])
    upper = at(model.dynamics, t) @ signals[0] + at(model.inflow, t) @ seen
    upper += at(model.noise_center, t) + np.abs(at(model.noise_generators, t)).sum(axis=1)
    if model.inflow_error is not None:
        upper += at(model.inflow_error, t) @ np.abs(seen - model.inflow_origin)
    course = flows(np.hstack([A, np.zeros((2, 1)), np.eye(2)])) @ [*signals[0][:2], 0, *pushed]
    cubic = BPoly(np.append(signals[0][0], upper[[2, 3, 0]])[:, None], [0, 1])(TIMES)
    assert np.isfinite(cubic).all() and (course[:, 0] <= cubic + 1e-10).all()
    assert (course[-1] <= upper[:2] + 1e-10).all()
    return course[-1]


@pytest.mark.parametrize(("room", "version"), [(1e9, 6), (1e-9, 6), (1e9, 5)])
@pytest.mark.parametrize("cause", CAUSES)
def test_the_remainder_is_covered_along_the_furthest_run(cause, room, version):
    own, network = network_of(CAUSES[cause], room, version)
    if "error" not in cause:
        assert all(own.is_ideal for own in network.models) == (room > 1 and version == 6)
    x, before = own["initial_set"]["upper"], own.get("u0", [0.0])
    for t in range(network.horizon):
        u, w = (
            (given[t] if isinstance(given, list) else given)["upper"]
            for given in (own["input_set"], own["disturbance_set"])
        )
        A = sum(np.broadcast_to(own.get(key, 0), (6, 2, 2))[t] for key in ("A", "A_error"))
        past = before * own.get("input_delay", 0)
        pushed = np.add(w, [0, (past or u)[0]])
        x, before = assert_covered(network, t, [np.r_[x, 0, 0, past, u]], A, pushed), u


@pytest.mark.parametrize("room", [1e9, 1e-9])
def test_it_is_covered_in_another_unit_of_time(room):
    keys = {"A": [[0.0, 50.0], [50.0, 0.0]], "state_set": ends_of([1, 1], [1, 1])}
    keys |= {"initial_set": keys["state_set"], "spec": f"G abs(a - 1) <= {room}"}
    own, network = network_of(keys, room, dt=0.01)
    assert_covered(network, 0, [np.r_[1.0, 1, np.zeros(5)]], 0.01 * np.array(own["A"]), [0, 0])


@pytest.mark.parametrize("room", [1e9, 1e-9])
def test_for_ever_it_is_covered_wherever_the_limits_allow(room):
    limits = [ends_of([-1, -1], [1, 1]), ends_of([-900, -900], [900, 900])]
    own, network = network_of({"state_set": limits}, room, loop={"start": 2, "period": 1})
    assert_covered(network, 2, [np.r_[900.0, 900, np.zeros(5)]], own["A"], [0, 0])


FEEBLE, LOOSE = [[1e-3], [1e-3]], {"inputs": ["v"], "B": [[0.0]]}
WIDE = {"initial_set": ends_of([100], [300])}
DROPPED = {
    "a limit": (WIDE | {"state_set": ends_of([-100], [300])}, {"A": FEEBLE}),
    "a later one": (
        LOOSE | {"input_set": then(ends_of([0], [1]), WIDE["initial_set"])},
        {"B": FEEBLE},
    ),
    "a reach": (WIDE, {"A": FEEBLE}),
    "a band": (LOOSE | {"spec": "G (v >= 0 and v <= 300)"}, {"B": FEEBLE}),
    "an error": (WIDE | {"state_set": ends_of([100], [300])}, {"A": [[0], [0]], "A_error": FEEBLE}),
}


@pytest.mark.parametrize("room", [1e9, 1e-9])
@pytest.mark.parametrize("bound", DROPPED)
def test_a_dropped_coupling_is_covered_and_its_signal_has_a_limit(bound, room):
    own, network = network_of({}, room, 6, *DROPPED[bound])
    assert 1 not in network.models[0].sources
    assert 300 <= network.models[1].limits.box()[1][5, -1] <= 500
    assert_covered(network, 5, [np.zeros(5)], own["A"], [0.3, 0.3])


@pytest.mark.parametrize("version", [5, 6])
def test_a_coupling_from_an_unbounded_input_is_kept(version):
    own, network = network_of({}, 1e9, version, LOOSE, {"B": FEEBLE})
    assert_covered(network, 3, [np.zeros(5), np.array([0, 1e6])], own["A"], [1e3, 1e3])


@pytest.mark.parametrize(
    ("keys", "rate"), [({"A": [[-3.0]]}, -3.0), ({"A_error": [[0.8]]}, 0.8)], ids=["rate", "error"]
)
def test_a_limit_that_is_added_leaves_room_for_every_run(keys, rate):
    """The last step at which the coupling acts is the first that a disturbance has reached."""
    calm, pushed = ends_of([0], [0]), ends_of([-1 if rate < 0 else 1], [1])
    far = keys | {"disturbance_set": [*[calm] * 4, pushed, calm]}
    network = network_of({}, 1e9, 6, far, {"A": FEEBLE})[1]
    assert np.expm1(rate) / rate <= network.models[1].limits.box()[1][5, 0] < np.inf


@pytest.mark.parametrize("version", [5, 6])
def test_a_neighbours_disturbance_arrives_within_the_step(version):
    """Under `y' = 1` and `a' >= y`, a gains at least a half."""
    far = {"disturbance_set": ends_of([-1], [1])}
    model = network_of({}, 1e9, version, far, {"A": [[1.0], [0.0]]})[1].models[0]
    assert np.abs(model.noise_generators[0, 0]).sum() >= 0.5


@pytest.mark.parametrize("parts", [2, 5, 12])
@pytest.mark.parametrize("turn", [1.0, 2.5, 30.0])
def test_parts_and_their_rest_hold_every_disturbance(parts, turn):
    A = np.array([[-0.1, turn], [-turn, -0.2]])
    flow = Flow(np.hstack([A, np.eye(2)]), np.arange(2), parts)
    split = ByTime(flow, parts)
    _Sweep(flow, flow.over(1), split, has_errors=False).piece(0, 1, np.arange(0))
    steady, rest = split.split()
    directions = np.random.default_rng(0).normal(size=(50, 2))
    kernels = expm(A * (np.arange(2000)[:, None, None] + 0.5) / 2000)
    reached = np.abs(directions @ kernels).mean(axis=0)
    claimed = np.abs(directions @ steady).sum(axis=0) + np.abs(directions) @ rest
    assert (reached <= claimed).all()
    if turn / parts < 0.21:  # a part leaves a quarter of its turn, and its cells a twelfth
        assert (claimed - reached <= turn / parts / 3 * np.abs(directions).sum(1)[:, None]).all()
