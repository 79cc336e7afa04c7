"""One step of a model with `between_steps`, against the exact flow and its worst disturbance."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from common.arrays import at
from common.problem.build import build
from tubepact.parts import plain

INSTANTS = 400
KINDS = ["plain", "swinging", "stiff", "unlimited", "negligible", "erring", "straight", "quiet"]


def plant(kind, seed):
    """Its document, and its whole `A`, `B`, `A_error` and disturbance, far from the origin."""
    random = np.random.default_rng(seed)
    count, n = (5, 2) if kind == "negligible" else (2, 2)
    blocks = [random.normal(size=(n, n)) * 0.4 - 0.5 * np.eye(n) for _ in range(count)]
    if kind == "swinging":
        blocks[0] += random.uniform(2, 6) * np.array([[0, 1], [-1, 0]])
    if kind == "stiff":
        blocks[0][1] = 10 ** random.uniform(1, 5) * np.array([0.5, -1])
    chain = np.eye(count, k=1) + np.eye(count, k=-1)
    A = block_diag(*blocks) + np.kron(chain, random.normal(size=(n, n)) * 0.2)
    if kind == "straight":
        A = np.triu(A, 1) * (np.arange(count * n) % 2 == 0)[:, None]
    error = (A != 0) * 0.02 * (kind == "erring")
    B = block_diag(*random.normal(size=(count, n, 1)))
    G = block_diag(*random.normal(size=(count, n, 2)) * 0.2 * (kind != "quiet"))
    x, u = random.normal(size=count * n) * 100 * (kind != "erring"), random.normal(size=count) * 50
    w, own = -A @ x - B @ u, [slice(k * n, k * n + n) for k in range(count)]
    subsystems = [
        {
            "name": f"s{k}",
            "states": ["a", "b"],
            "inputs": ["u"],
            "A": A[rows, rows].tolist(),
            "A_error": error[rows, rows].tolist(),
            "B": B[rows, k : k + 1].tolist(),
            "initial_set": {"lower": (x[rows] - 1).tolist(), "upper": (x[rows] + 1).tolist()},
            "disturbance_set": {"center": w[rows].tolist(), "generators": G[rows, rows].tolist()},
            "spec": f"G (a + b <= {x[rows].sum() + (1e-3 if kind == 'erring' else 50)})",
        }
        | ({} if kind == "unlimited" else {"input_set": {"lower": [u[k] - 1], "upper": [u[k] + 1]}})
        for k, rows in enumerate(own)
    ]
    couplings = [
        {"to": f"s{k}", "from": f"s{j}"}
        | {"A": A[own[k], own[j]].tolist(), "A_error": error[own[k], own[j]].tolist()}
        for k, j in np.argwhere(chain)
    ]
    top = {
        "dt": 1,
        "horizon": 13 if kind == "swinging" else 3,
        "discretize": "zoh",
        "negligible": 0.01 * (kind == "negligible"),
    }
    return top | {"subsystem": subsystems, "coupling": couplings}, (A, B, error, w, G, x, u)


def predicted(network, t, x, u):
    """For each subsystem, the centre and the generators of its next states and control points."""
    signals = [
        np.concatenate([x[2 * k : 2 * k + 2], np.zeros(model.hidden), u[k : k + 1]])
        for k, model in enumerate(network.models)
    ]
    for model, own in zip(network.models, signals, strict=True):
        seen = np.concatenate([[], *(signals[j][network.models[j].seen] for j in model.sources)])
        center = at(model.dynamics, t) @ own + at(model.inflow, t) @ seen
        generators = at(model.noise_generators, t)
        if model.inflow_error is not None:
            doubt = at(model.inflow_error, t) @ np.abs(seen - model.inflow_origin)
            generators = np.hstack([generators, np.diag(doubt)])
        yield center + at(model.noise_center, t), generators


def supports(network, sets, directions):
    """By direction: at each control point, and then at the next step."""
    points = network.models[0].hidden // 2
    found = np.zeros((len(directions), points + 1))
    for k, (center, generators) in enumerate(sets):
        for place, rows in enumerate([*([2 + p, 2 + points + p] for p in range(points)), [0, 1]]):
            own = directions[:, 2 * k : 2 * k + 2]
            found[:, place] += own @ center[rows] + np.abs(own @ generators[rows]).sum(axis=1)
    return found


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_the_points_enclose_the_course_under_every_disturbance(kind, seed):
    document, (A, B, error, w, G, x, rest) = plant(kind, seed)
    network, random, n = build(plain(document)), np.random.default_rng(seed), len(A)
    assert bool(network.dropped) == (kind == "negligible")
    assert all(own.is_ideal for own in network.models) == (kind not in ("unlimited", "erring"))
    A = A + error * random.choice([-1, 1], A.shape)
    times = np.unique([*np.linspace(0, 1, INSTANTS), *np.geomspace(1e-7, 1, 60)])
    flows = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * times[:, None, None])[:, :n]
    directions = np.vstack([np.eye(n), -np.eye(n), random.normal(size=(40, n))])
    # The disturbance may jump at each of the times, to whichever corner pushes furthest.
    pushed = np.abs(directions @ np.diff(flows[..., n:], axis=0, prepend=0) @ G).sum(axis=2)
    x = x + random.choice([-1, 1], n)
    for t in range(network.horizon):
        u = rest + random.choice([-1, 1], len(rest)) * (30 if kind == "unlimited" else 1)
        course = flows @ np.concatenate([x, B @ u + w])
        reached = course @ directions.T + pushed.cumsum(axis=0)
        claimed = supports(network, predicted(network, t, x, u), directions) + 1e-7
        assert (reached[-1] <= claimed[:, -1]).all()
        assert (reached.max(axis=0) <= np.maximum(claimed.max(axis=1), reached[0] + 1e-7)).all()
        if kind in ("plain", "stiff"):  # and at a step, each state's range is nearly the true one
            assert (claimed[:, -1] - reached[-1])[: 2 * n].max() < 0.25
        x = course[-1] + flows[-1, :, n:] @ G @ random.choice([-1, 1], G.shape[1])


@pytest.mark.parametrize("rate", [0.1, 3, 100, 1e6])
def test_a_disturbance_of_one_sign_is_followed_exactly(rate):
    """Air and a wall. Heat that varies within a step does no more than the most that is held."""
    A = np.array([[-rate, rate], [0.05, -0.1]])
    own = {"name": "room", "states": ["air", "wall"], "A": A.tolist(), "x0": [0, 0]}
    own |= {"disturbance_set": {"lower": [-rate, 0], "upper": [rate, 0]}, "spec": "G air <= 9"}
    (model,) = build({"dt": 1, "horizon": 2, "discretize": "zoh", "subsystem": [own]}).models
    held = np.linalg.solve(A, expm(A) - np.eye(2)) @ [rate, 0]
    radii = np.abs(model.noise_generators[0]).sum(axis=1)
    assert radii[:2] == pytest.approx(held, rel=5e-3)
    assert radii[2:].max() < 1.3 * held[0]


@pytest.mark.parametrize("limited", [True, False])
def test_the_remainder_covers_a_peak_that_the_cubic_misses(limited):
    """A swing whose peak of 1 falls in mid-step, with no disturbance to hide behind."""
    turn, start = 0.5, [np.cos(0.25), np.sin(0.25)]
    own = {"name": "s", "states": ["a", "b"], "inputs": ["u"], "A": [[0, turn], [-turn, 0]]}
    own |= {"B": [[0], [1]], "x0": start, "spec": "G a + b <= 9"}
    own |= {"input_set": {"lower": [0], "upper": [0]}} if limited else {}
    network = build(plain({"dt": 1, "horizon": 1, "discretize": "zoh", "subsystem": [own]}))
    ((center, generators),) = predicted(network, 0, np.array(start), np.zeros(1))
    points = np.array([start[0], *(center + np.abs(generators).sum(axis=1))[[2, 3, 0]]])
    times = np.linspace(0, 1, 101)[:, None]
    curve = ([1, 3, 3, 1] * times ** np.arange(4) * (1 - times) ** np.arange(3, -1, -1)) @ points
    assert (curve >= np.cos(turn * times[:, 0] - 0.25) - 1e-12).all()
    assert all(own.is_ideal for own in network.models) == limited
