"""The subsystems whose laws a worker handles together."""

import functools
import math
import time
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

from common.problem.model import Model
from common.stl.tree import Logic
from common.tubes.local import LocalProblem, TubeApproximation


@dataclass(frozen=True, eq=False)
class Group:
    """Its members come first. With views, those that they see and their borders follow.

    Their `sources` are places in `problems`. A place past its end is a subsystem outside.
    """

    problems: Sequence[LocalProblem]
    sources: Sequence[Sequence[int]]
    tubes: TubeApproximation
    seconds: float = math.inf
    """How long the work on it may take."""
    views: Sequence[tuple[int, ...]] = ()
    """By member, the places in its view, which may be none."""
    totals: Sequence[Sequence[tuple[int, int]]] = ()
    """If all share one view: the owners of each spanning predicate, with their shares."""

    logic: Sequence[Logic] = ()
    """By member, if it is chosen."""
    kept: Container[int] = ()
    """The members whose laws stay as they are."""

    @property
    def view(self) -> tuple[int, ...]:
        """The one that all who have a view share."""
        return max(self.views, key=len)

    def __len__(self) -> int:
        return len(self.views or self.problems)

    @functools.cached_property
    def models(self) -> list[Model]:
        """With places for their sources."""
        pairs = zip(self.problems, self.sources, strict=True)
        return [replace(problem.model, sources=tuple(sources)) for problem, sources in pairs]

    @functools.cached_property
    def _deadline(self) -> float:
        return time.monotonic() + self.seconds

    def check_time(self) -> None:
        if time.monotonic() > self._deadline:
            raise TimeoutError
