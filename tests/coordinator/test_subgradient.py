"""The paper's algorithm alone: agents' potentials and projected subgradient steps."""

import pytest

import tubepact
from benchmarks import large_networks
from coordinator.contracts import solving
from tests.helpers import assert_sound, box, document, scalar, solve

LARGE = {
    "mesh20_tight": lambda: document("mesh20_tight"),
    "rough": lambda: large_networks.rough_mesh(100, 7),
    "masses": lambda: large_networks.masses(60, 0),
}


@pytest.fixture(autouse=True)
def _no_joint_program(monkeypatch):
    monkeypatch.setattr(solving, "_solve", None)


def pair():
    """Each must move, and pulls the other hard."""
    given = scalar(
        "G[14,20] abs(x - 1) <= 0.3", A=[[0.5]], disturbance_set=box(0.02), input_set=box(3.0)
    )
    given["subsystem"].append(
        given["subsystem"][0] | {"name": "b", "spec": "G[14,20] abs(x + 2) <= 0.3"}
    )
    return given | {"coupling": [{"to": to, "from": j, "A": [[0.4]]} for to, j in ("ab", "ba")]}


@pytest.mark.parametrize(
    "options", [{"feedback": "general"}, {"view": 0}, {"view": 1}, {"view": "all"}]
)
def test_it_certifies_under_every_kind_of_law_and_view(options):
    result = solve(pair(), method="subgradient", **options)
    assert (result.status, result.stats["rounds"] > 0) == ("satisfied", True)
    assert_sound(pair(), result)


def test_it_raises_the_robustness_by_asking_for_more():
    first, best = (
        solve(pair(), method="subgradient", objective=own) for own in ("satisfy", "robustness")
    )
    assert best.robustness > 1.5 * first.robustness
    assert_sound(pair(), best)


def test_a_stall_proves_nothing():
    result = solve(scalar("G[2,2] x >= 5"), method="subgradient")
    assert (result.status, result.diagnosis[0]["cause"]) == ("unfinished", "unknown")
    assert (result.diagnosis[0]["subsystem"], "--method auto" in str(result)) == ("a", True)


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.slow
def test_it_certifies_hard_networks_on_processes(name):
    result = solve(LARGE[name](), method="subgradient", backend="processes", workers=2)
    assert (result.status, tubepact.verify(result).failures) == ("satisfied", ())
    assert "subgradient rounds" in result.stats["route"]
