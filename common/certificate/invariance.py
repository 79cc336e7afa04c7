"""A general tube that closes on itself. Its last section is the first of its loop again.

No error can be carried round a loop without end. So at each step, whatever the stored section
misses of the exact recursion must fit in the radius that its fresh box has to spare.
"""

import numpy as np

from common.arithmetic import gamma
from common.arrays import Array, apply
from common.certificate.margins import ARITHMETIC
from common.certificate.tubes import Dynamics, Tube, astray_at


def closure_fault(dynamics: Dynamics, tube: Tube, stack: Array, magnitude: Array) -> str | None:
    """Why some state can get out of the tube, if one can. `stack` has the tube's sections."""
    model, n, sections = dynamics.model, dynamics.model.n, tube.sections
    if not np.array_equal(sections[0][:n], dynamics.first()):
        return astray_at(0)
    if not np.array_equal(sections[-1][:n], sections[model.timeline.start][:n]):
        return f"the tube does not close: its last section is not step {model.timeline.start}'s"
    # This covers the sums below, and what the controller's own arithmetic leaves of a state.
    relative = ARITHMETIC + gamma(stack.shape[-1] + len(model.signals) + dynamics.sources)
    terms = dynamics.terms(np.maximum.accumulate(magnitude)) + dynamics.entering + magnitude[1:, :n]
    defect = relative * terms + model.set_rounding[1] + dynamics.overflow
    defect[0] += apply(np.abs(model.dynamics[0, :, :n]), model.set_rounding[0])
    for step, section in enumerate(sections[1:]):
        expected, box = dynamics.advance(step, sections[step]), section[:n, -n:].diagonal()
        needed = np.abs(expected - section[:n])
        needed[:, -n:][np.diag_indices(n)] = expected[:, -n:].diagonal()
        if not (needed.sum(axis=1) + defect[step] <= box).all():
            if step + 1 == model.horizon:
                first = model.timeline.start
                return f"the tube does not close: it ends outside step {first}'s section"
            return astray_at(step + 1)
    return None
