"""The controller, its Python export and its C, to the last bit, under hostile calls."""

import runpy
import subprocess

import numpy as np
import pytest

import tubepact
from benchmarks.compiled import Compiled
from tests.helpers import box, scalar, solve
from tests.tubepact.test_export import STRICT, needs_compiler
from tests.tubepact.test_gaps import FOR_EVER, LAWS, loop, room
from tests.tubepact.test_step import DIAMOND

pytestmark = needs_compiler
SANITIZED, LAST = ("-O0", "-fsanitize=undefined"), 2**63 - 1


def linked():
    """Its sensor is so noisy that a law with a memory does best."""
    given = scalar("G abs(x) <= 1", disturbance_set=box(0.05), noise_set=box(0.2)) | FOR_EVER
    source = {"name": "b", "states": ["x"], "A": [[0.5]], "x0": [0], "disturbance_set": box(0.1)}
    given["subsystem"].append(source)
    given["coupling"] = [{"to": "a", "from": "b", "A": [[0.5]]}]
    return given | {"link": [{"to": "a", "from": "b", "signals": ["x"], "delay": 3}]}


def two_inputs():
    """Along its bounds, the drift amplifies any difference in rounding."""
    own = {"states": ["x", "y", "z"], "inputs": ["u", "v"], "x0": [0, 0, 0], "input_delay": 1}
    own["A"], own["B"] = np.eye(3) + 0.2 * np.eye(3, k=1), [[0.3, -2.8], [-0.1, 2.1], [-4, -1.4]]
    own |= {"input_set": DIAMOND, "disturbance_set": box(0.02, 0.02, 0.02), "guarded": True}
    return scalar("G abs(x) <= 2", **own) | FOR_EVER


HELD = {"dt": 0.5, "discretize": "zoh", "between_steps": True, "horizon": 20}
KINDS = {
    "given": lambda: loop("pi")[1],
    "observer": lambda: loop("observer")[1],
    "delay": lambda: loop("delay")[1],
    "general": lambda: solve(scalar("G[0,8] abs(x) <= 1", **LAWS["rate"]), feedback="general"),
    "link in a view": lambda: solve(linked(), view="all"),
    "laps": room,
    "two inputs": lambda: solve(two_inputs()),
    "guarded given": lambda: loop("pi", guarded=True)[1],
    "between steps": lambda: solve(
        scalar("G abs(x) <= 1", guarded=True, **LAWS["rate"] | {"A": [[-0.1]]}) | HELD
    ),
}


def hostile_calls(random, outputs, inputs, count):
    """The step, or None for a restart; what is added to the measurement; and the wish."""
    t, wish = 0, np.zeros(inputs)
    for k in range(count):
        if random.random() < 0.2:
            wish = random.choice([-1e3, 1e3, 1e30, -1e300, 0.3, np.nan], inputs)
        fault = random.choice([np.nan, np.inf, 0.3, -3, 1e300], outputs)
        yield t, fault if k > 30 and random.random() < 0.1 else 0, wish
        t += 1
        if k > 30 and random.random() < 0.2:
            t = max(t + int(random.choice([-1, -1, 1, 2, -9, 10**6])), 1)
            if random.random() < 0.3:
                yield None, 0, wish
        t = LAST - 2 if k == count - 9 else 5 if t > LAST else t


SLOW = {"two inputs", "guarded given"}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind in SLOW)) for kind in KINDS]
)
def test_all_three_agree(kind, tmp_path, capfd):
    result = KINDS[kind]()
    model = result._network.models[0]
    source = tubepact.export(result, model.name, tmp_path / "unit.py")[0]
    in_c, x, seen = Compiled(result, model.name, tmp_path, *SANITIZED), model.start.center, set()

    def fresh():
        in_c.restart()
        return result.controller(model.name), runpy.run_path(source)["control"], in_c

    twins, random = fresh(), np.random.default_rng(0)
    for t, fault, wish in hostile_calls(random, len(model.outputs), len(model.inputs), 90):
        if t is None:
            twins = fresh()
            continue
        y = np.float32(model.measured(x, 0.0)).astype(float) + fault
        found = [own.guard(y, t, wish) if model.guarded else own.step(y, t) for own in twins]
        ours, *others = (
            (own.u.tolist(), own.inside, min(own.distance, 1e300), own.gap, own[3:])
            for own in found
        )
        assert others == [ours, ours], t
        u = found[0].u
        assert np.abs(u).sum() <= (6 if kind == "laps" else 9 if kind == "observer" else 1) + 1e-12
        if random.random() < 0.05:  # a negative step changes nothing
            assert in_c.step(y, -LAST - 1).u.tolist() == u.tolist()
            with pytest.raises(tubepact.InputError, match="a step from 0 up"):
                twins[0].step(y, -1)
        x = (model.dynamics[0] @ np.append(x, u) + model.noise_center[0]).clip(-99, 99)
        seen |= {("inside", found[0].inside), ("gap", found[0].gap)}
    assert len(seen) == 4
    assert "runtime error" not in capfd.readouterr().err


PROGRAM = """
#include <assert.h>
#include "room.h"

int main(void)
{
    const int64_t hour = 48 + INT64_MAX % 24;
    const double y[1] = {20.3}, off[1] = {0};
    room_state counting = {0}, told = {0};
    double u, expected = -1;

    assert(room_guard_at(&told, -1, y, off, &u, 0, 0) == ROOM_BAD_STEP && 0 <= u && u <= 6);
    assert(room_control(INT64_MIN, y, &u) == ROOM_BAD_STEP);
    assert(room_control(INT64_MAX - 21, y, &u) == ROOM_OK);
    assert(room_control(hour - 21, y, &expected) == ROOM_OK && u == expected);

    assert(room_guard_at(&counting, INT64_MAX, y, off, &u, 0, 0) == ROOM_GAP);
    assert(room_guard_at(&told, hour, y, off, &u, 0, 0) == ROOM_GAP);
    for (int k = 1; k < 60; k++) { /* past the end of the range, it counts on at the right hour */
        const int status = room_guard_at(&told, hour + k, y, off, &expected, 0, 0);
        assert(room_guard(&counting, y, off, &u, 0, 0) == status && u == expected);
    }
    return 0;
}
"""


def test_no_count_overflows(tmp_path):
    tubepact.export(room(), "room", tmp_path / "room.c")
    (tmp_path / "main.c").write_text(PROGRAM)
    line = "cc", *STRICT, *SANITIZED, "-fno-sanitize-recover=all", "main.c", "room.c"
    subprocess.run(line, cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "a.out"], check=True)
