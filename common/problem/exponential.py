"""The matrix exponential, in such a way that a run can be stopped during it."""

import io
import subprocess
import sys

import numpy as np
from scipy.linalg import expm

from common.arrays import Array
from common.command import CLEANUPS

_QUICK = 3e8
"""Matrices times the cube of their size: what takes a fraction of a second."""
_SCRIPT = (
    "import io, sys, numpy, scipy.linalg; given = numpy.load(io.BytesIO(sys.stdin.buffer.read()));"
    "numpy.save(held := io.BytesIO(), scipy.linalg.expm(given));"
    "sys.stdout.buffer.write(held.getbuffer())"
)


def exponential(matrices: Array) -> Array:
    """Of each matrix. scipy lets no other thread run meanwhile, so a large one gets a process."""
    if len(matrices) * matrices.shape[-1] ** 3 > _QUICK and sys.executable:
        np.save(given := io.BytesIO(), matrices)
        # With -P it imports nothing from the working folder.
        pipe, line = subprocess.PIPE, [sys.executable, "-P", "-c", _SCRIPT]
        with subprocess.Popen(line, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL) as child:
            CLEANUPS.add(child.kill)
            try:
                output = child.communicate(given.getvalue())[0]
            finally:
                child.kill()
                CLEANUPS.discard(child.kill)
        if child.returncode == 0:
            return np.asarray(np.load(io.BytesIO(output)), float)
    with np.errstate(all="ignore"):
        return np.asarray(expm(matrices), float)
