"""How general tubes are kept small where they stand in for linear laws."""

from common.certificate.tubes import Reduction
from common.problem.model import Network
from coordinator.options import Options

_LOOP_MEMORY, _LONG_MEMORY = 10, 16


def general_reduction(network: Network, options: Options) -> Reduction:
    """For a problem that is not ideal. On a loop, the memory must fill before the loop starts."""
    if (loop := network.timeline).is_endless:
        memory = max(min(options.memory or _LOOP_MEMORY, loop.start - 2), 1)
        return Reduction(options.couplings == "boxed", memory)
    memory = _LONG_MEMORY * (network.horizon >= 2 * _LONG_MEMORY)
    return Reduction(
        options.couplings != "exact", memory if options.memory is None else options.memory
    )
