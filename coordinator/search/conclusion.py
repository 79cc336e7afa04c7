"""What a stage of the search comes to."""

from collections.abc import Sequence
from typing import NamedTuple

from common.arrays import Table
from coordinator.search.standing import Standing


class Conclusion(NamedTuple):
    status: str
    standing: Standing
    diagnosis: Sequence[Table] = ()
    is_final: bool = False
    """Whether nothing is left that could improve its certificate."""
