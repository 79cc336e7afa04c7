"""The agents' checked tubes, put together."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from common.certificate.guarantee import Guarantee, bear_overflows, combine
from common.problem.model import Network
from common.protocol.messages import LocalCertificate


@dataclass(frozen=True, eq=False)
class Certificate:
    """Checked tubes for every subsystem."""

    parts: list[LocalCertificate]
    guarantee: Guarantee


def certificate_of(plant: Network, parts: Sequence[LocalCertificate]) -> Certificate | None:
    """The certificate that the parts add up to, if they do."""
    tubes = functools.cache(lambda k: parts[k].tube(plant.models[k]))
    verdicts = bear_overflows(plant, tubes, [part.verdict for part in parts])
    if any(verdict.faults for verdict in verdicts):
        return None
    final = [
        part if verdict is part.verdict else part.with_verdict(verdict)
        for part, verdict in zip(parts, verdicts, strict=True)
    ]
    return Certificate(final, combine(plant, tubes, verdicts))
