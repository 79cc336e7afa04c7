"""An exported controller, compiled and called from Python."""

import ctypes
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

import tubepact
from common.arrays import Array

STRICT = "-std=c99", "-Wall", "-Wextra", "-Wvla", "-pedantic", "-Werror", "-O2"
_TIMED = """
#include <time.h>
#include "unit.h"
const long state_bytes = sizeof(unit_state);
#ifdef GUARDED
double timed(unit_state *state, const double *y, const double *wanted, double *u)
{
    struct timespec a, b;
    clock_gettime(CLOCK_MONOTONIC, &a);
    unit_guard(state, y, wanted, u, 0, 0);
    clock_gettime(CLOCK_MONOTONIC, &b);
    return (double)(b.tv_sec - a.tv_sec) + 1e-9 * (double)(b.tv_nsec - a.tv_nsec);
}
#endif
"""


def _given(values: Any) -> Any:
    return (ctypes.c_double * len(values))(*values)


class Compiled:
    """It has the calls of a `Controller`. The folder must be its own."""

    def __init__(self, result: Any, name: str, folder: Path, *flags: str) -> None:
        folder.mkdir(exist_ok=True)
        self.name, self.inputs = name, result.controller(name).inputs
        _, source = tubepact.export(result, name, folder / "unit.c")
        (clock := folder / "timed.c").write_text(_TIMED)
        flags += ("-DGUARDED",) * ("unit_guard" in source.read_text())
        line = "cc", *STRICT, *flags, "-D_POSIX_C_SOURCE=199309L", "-fPIC", "-shared"
        subprocess.run([*line, source, clock, "-o", folder / "unit.so"], check=True)
        self._library = ctypes.CDLL(str(folder / "unit.so"))
        size = ctypes.c_long.in_dll(self._library, "state_bytes").value
        self._state = (ctypes.c_double * (size // 8 + 1))()

    def _begin(self, t: int) -> Any:
        if not t:
            self._library.unit_start(self._state)
        return _given([0.0] * len(self.inputs))

    def __call__(self, y: Array, t: int) -> Array:
        u = self._begin(t)
        assert self._library.unit_step(self._state, _given(y), u, None) == 0, (self.name, t)
        return np.array(u)

    def guard(self, y: Array, t: int, wanted: Any) -> tuple[Array, bool, float, bool]:
        u, distance, intervened = self._begin(t), ctypes.c_double(), ctypes.c_int()
        answers = ctypes.byref(distance), ctypes.byref(intervened)
        status = self._library.unit_guard(self._state, _given(y), _given(wanted), u, *answers)
        return np.array(u), status == 0, distance.value, bool(intervened.value)

    def seconds(self, y: Array, t: int, wanted: Any) -> float:
        """What a step of its guard takes."""
        self._library.timed.restype, u = ctypes.c_double, self._begin(t)
        return float(self._library.timed(self._state, _given(y), _given(wanted), u))
