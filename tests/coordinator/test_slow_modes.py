"""A mode that takes very long to die out is bounded for ever all the same."""

import numpy as np
import pytest

import tubepact
from common.certificate import following
from common.timeline import Timeline
from common.tubes import response
from tests.helpers import box, document, scalar, solve


@pytest.mark.parametrize("leak", [1e-4, pytest.param(1e-7, marks=pytest.mark.slow)])
def test_a_slow_mode_alone(leak):
    given = document("misled/slow_mode")
    given["subsystem"][0] |= {"A": [[1 - leak]], "disturbance_set": box(leak / 10)}
    result = solve(given)
    assert (result.status, bool(tubepact.verify(result))) == ("satisfied", True)
    assert 0.899 <= result.robustness <= 0.9


@pytest.mark.slow
def test_a_slow_mode_beside_one_that_is_controlled():
    keys = {"states": ["x", "wall"], "A": [[1, 0.01], [0, 0.99999]], "B": [[1], [0]], "x0": [0, 0]}
    spec = "G[0,inf] (abs(x) <= 1 and abs(wall) <= 1)"
    result = solve(scalar(spec, disturbance_set=box(0.1, 5e-6), **keys), objective="robustness")
    assert (result.status, bool(tubepact.verify(result))) == ("satisfied", True)
    assert 0.499 <= result.robustness <= 0.5


def widest(transition, start, fresh, radii, loop, steps=1200):
    """By step of the loop and state, the greatest width on any lap, with every generator kept."""
    generators, widths = start, np.zeros((sum(loop), len(start)))
    for step in loop.steps(steps):
        widths[step] = np.maximum(widths[step], np.abs(generators).sum(axis=1))
        generators = np.hstack(
            [transition[step % len(transition)] @ generators, fresh * radii[step]]
        )
    return widths


@pytest.mark.parametrize("seed", [*range(8), pytest.param(10, marks=pytest.mark.slow)])
def test_tails_bound_what_is_not_followed(seed, monkeypatch):
    """Both the checker and the synthesis are made to stop following after some 40 steps."""
    monkeypatch.setattr(following, "MOST_STEPS", 40)
    monkeypatch.setattr(response, "MOST_AGES", 32)
    monkeypatch.setattr(response, "_BEFORE_A_TAIL", 24)
    random, loop, is_positive = np.random.default_rng(seed), Timeline(4, 1 + seed % 3), seed < 4
    h, n = sum(loop), 45 if seed == 10 else 3
    A = random.uniform(-1 * (not is_positive), 1, (n, n))
    A *= 0.98 / np.abs(np.linalg.eigvals(A)).max()
    transition = A * random.uniform(0.99, 1, (h, 1, 1)) if seed % 2 else A[None]
    start, fresh = random.uniform(0, 1, (2, n, 2)) * [[[seed % 4 * 30]], [[1]]]
    radii, forms = random.uniform(0, 1, (h, 2)), np.eye(n)
    true = widest(transition, start, fresh, radii, loop)

    checker = following.follower(transition, forms[None, :0], start, fresh[None], radii, loop)
    none = forms[:, :0]
    plant = response.OpenLoop(
        transition, none[None], none.T, forms, none, fresh[None], none[None, :0], start
    )
    planned = response.Response(plant, none[None, :0], loop)
    assert planned.closes
    for widths in (checker.widths()[0], planned.widths(radii)):
        assert (true <= widths[:h] * (1 + 1e-9)).all()
        assert (widths[:h] <= (2 if is_positive else 20) * true + 1e-12).all()
    boxes = widest(transition, forms, forms, np.ones((h, n)), loop, 400)
    assert (boxes <= checker.effect(np.ones((h + 1, n)))[0][:h] * (1 + 1e-9)).all()

    prices, change = random.uniform(0, 1, (h + 1, n)), 1e-6 * random.normal(size=radii.shape)
    moved = np.sum(prices * (planned.widths(radii + change) - planned.widths(radii)))
    assert moved == pytest.approx(np.sum(planned.pull_back(radii, prices) * change), rel=1e-3)
