"""What the central run of a problem from continuous time does between its steps."""

import functools

import numpy as np

from common.certificate.nominal import central_run
from common.problem.model import Network
from coordinator.network.certificate import Certificate

_LARGEST = 2e6
"""Signals times steps. A larger run is not looked at."""
_SHOWN = 3


def central_breaches(plant: Network, certificate: Certificate) -> list[tuple[str, str, int, float]]:
    """The worst first; see `Instants.breaches`."""
    given = plant.source or plant.document
    if str(given.get("discretize", "none")).lower() == "none":
        return []
    if plant.horizon * sum(len(model.signals) for model in plant.models) > _LARGEST:
        return []
    from common.problem.instants import Instants

    tubes = functools.cache(lambda k: certificate.parts[k].tube(plant.models[k]))
    signals = np.hstack(central_run(plant, tubes, [part.verdict for part in certificate.parts]))
    if plant.timeline.is_endless:  # its formulas may read past the horizon
        needs = (f.on_traces.need for f in (*(m.formula for m in plant.models), *plant.spans) if f)
        if max(needs, default=0) >= plant.horizon:
            return []
    instants = Instants(plant)
    with np.errstate(all="ignore"):
        breaches = instants.breaches(signals, instants.central(signals))
        return sorted(breaches, key=lambda found: -found[3])


def warnings_of(plant: Network, certificate: Certificate) -> list[str]:
    """For a certificate that holds only at the steps."""
    found = [] if plant.between_steps else central_breaches(plant, certificate)
    return [
        f"{names}: with no disturbance, {what} is broken by {amount:.3g} between steps {step} and "
        f"{step + 1}; the guarantee is only for the steps, unless between_steps = true"
        for names, what, step, amount in found[:_SHOWN]
    ]
