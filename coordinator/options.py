"""How a run is carried out."""

import functools
import math
from dataclasses import dataclass

from common.errors import InputError, brief
from common.problem import values

_CHOICES = {
    "method": ("auto", "distributed", "centralized", "subgradient"),
    "backend": ("auto", "ray", "processes", "serial"),
    "logic": ("local", "network"),
    "couplings": ("auto", "boxed", "exact"),
    "feedback": ("auto", "linear", "general"),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `tubepact.synthesize`, which documents them."""

    method: str = "auto"
    backend: str = "auto"
    workers: int | str | None = None
    address: str | None = None
    solver: str = "highs"
    logic: str = "local"
    couplings: str = "auto"
    memory: int | None = None
    time_limit: float | None = None
    worker_timeout: float = 30.0
    feedback: str = "auto"
    view: int | str = "auto"

    def __post_init__(self) -> None:
        put = functools.partial(object.__setattr__, self)
        for key, known in _CHOICES.items():
            put(key, values.choice(getattr(self, key), key, known))
        put("solver", values.text(self.solver, "solver").lower())
        for key in ("workers", "memory", "time_limit", "worker_timeout", "view"):
            put(key, values.native(getattr(self, key)))
        is_count = type(self.workers) is int and self.workers >= 1
        if self.workers not in (None, "each") and not is_count:
            found = brief(self.workers)
            raise InputError(
                f"workers: expected a whole number from 1 up, or 'each'; found {found}"
            )
        if self.memory is not None:
            put("memory", values.whole(self.memory, "memory", 0))
        if self.memory and self.feedback == "linear":
            raise InputError(
                "memory: a linear law's tube keeps all its generators; expected 0 or none"
            )
        for key in ("time_limit", "worker_timeout"):
            seconds = getattr(self, key)
            if seconds is not None and not (isinstance(seconds, int | float) and seconds > 0):
                raise InputError(
                    f"{key}: expected a positive number of seconds, found {brief(seconds)}"
                )
        if isinstance(self.view, str):
            put("view", values.choice(self.view, "view", ("auto", "all")))
        else:
            put("view", values.whole(self.view, "view", 0))
        if self.view not in ("auto", 0) and (self.feedback == "general" or self.memory):
            raise InputError(
                "view: it follows linear laws; expected no general feedback and no memory"
            )
        if self.method == "subgradient" and self.logic == "network":
            raise InputError("logic: the subgradient method solves no program over the network")
        if self.address is not None and self.backend not in ("auto", "ray"):
            raise InputError(f"address: it names a Ray cluster, but the back end is {self.backend}")

    @property
    def seconds(self) -> float:
        return math.inf if self.time_limit is None else self.time_limit

    @property
    def has_joint_programs(self) -> bool:
        """Whether anything may be solved but the agents' own programs."""
        return self.method != "subgradient"

    @property
    def may_widen(self) -> bool:
        """Whether views may be taken without being asked for."""
        is_barred = self.feedback == "general" or self.couplings == "boxed" or self.memory
        return self.view == "auto" and not is_barred
