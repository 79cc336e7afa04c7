"""How far guards may let their subsystems go: all the robustness that was not asked for."""

import numpy as np

from common.arrays import Array
from common.certificate.floors import FREE, just_above, needed, under_floors
from common.certificate.guarantee import span_margins, span_scales
from common.certificate.tubes import Floors
from common.problem.model import Network
from coordinator.network.certificate import Certificate, certificate_of


def _share_floors(
    plant: Network, certificate: Certificate, levels: list[float]
) -> dict[int, Array]:
    """What a total has to spare goes to its guarded owners, in equal parts."""
    verdicts, floors = [part.verdict for part in certificate.parts], dict[int, Array]()
    for span, level in zip(plant.spans, levels[len(verdicts) :], strict=True):
        proved = span_margins(span, verdicts, plant.horizon).proved
        spare = np.maximum(proved - just_above(level, proved, span_scales(plant, span)), 0)
        is_needed = needed(span, proved, level)
        for atom, owners in enumerate(span.shares):
            guarded = [(k, row) for k, row in owners if plant.models[k].guarded]
            for k, row in guarded:
                shares = verdicts[k].shares
                assert shares is not None
                own = floors.setdefault(k, np.full(shares.stored.shape, FREE))
                kept = shares.proved[:, row] - spare[:, atom] / len(guarded)
                own[:, row] = np.maximum(own[:, row], np.where(is_needed[:, atom], kept, FREE))
    return floors


def with_floors(plant: Network, certificate: Certificate) -> Certificate:
    """Let the guards use all robustness that was not asked for."""
    if not plant.has_guards:
        return certificate
    reached, parts = certificate.guarantee.robustness, list(certificate.parts)
    is_asked = plant.objective == "robustness" and np.isfinite(reached)
    wanted = max(reached if is_asked else FREE, plant.min_robustness)
    levels = [max(min(own.robustness, wanted), FREE / 10) for own in certificate.guarantee.scores]
    shares = _share_floors(plant, certificate, levels)
    for k, model in enumerate(plant.models):
        if model.guarded:
            floors = Floors(levels[k], shares.get(k))
            verdict = under_floors(model, parts[k].verdict, floors, plant.min_robustness)
            parts[k] = parts[k].with_verdict(verdict, floors)
    found = certificate_of(plant, parts)
    is_as_good = found is not None and found.guarantee.satisfied == certificate.guarantee.satisfied
    return found if found and is_as_good else certificate
