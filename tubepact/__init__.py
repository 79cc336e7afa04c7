"""Certified decentralized controllers for coupled linear systems, from Signal Temporal Logic.

    problem = tubepact.load_problem("plant.toml")
    result = tubepact.synthesize(problem)
    u = result.controller("area1")(x, t)

Only the names exported here are public. They load on first use, so that commands start quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from common.certificate.verify import Verification
    from common.controller import Controller
    from common.errors import InputError, OutsideTubeError, SetupError, TubepactError
    from tubepact.catalog import example
    from tubepact.exporters import export
    from tubepact.matpower import import_matpower
    from tubepact.monitoring import Score, monitor
    from tubepact.partition import split
    from tubepact.pictures import plot, report
    from tubepact.problem import Box, Coupling, Polytope, Problem, Subsystem, Zonotope, load_problem
    from tubepact.result import Result, load_result, verify
    from tubepact.simulation import Simulation, simulate
    from tubepact.synthesis import synthesize

__version__ = "0.1.0"

__all__ = [
    "Box",
    "Controller",
    "Coupling",
    "InputError",
    "OutsideTubeError",
    "Polytope",
    "Problem",
    "Result",
    "Score",
    "SetupError",
    "Simulation",
    "Subsystem",
    "TubepactError",
    "Verification",
    "Zonotope",
    "example",
    "export",
    "import_matpower",
    "load_problem",
    "load_result",
    "monitor",
    "plot",
    "report",
    "simulate",
    "split",
    "synthesize",
    "verify",
]

_HOMES = {
    "common.certificate.verify": "Verification",
    "common.controller": "Controller",
    "common.errors": "InputError OutsideTubeError SetupError TubepactError",
    "tubepact.catalog": "example",
    "tubepact.exporters": "export",
    "tubepact.matpower": "import_matpower",
    "tubepact.monitoring": "Score monitor",
    "tubepact.partition": "split",
    "tubepact.pictures": "plot report",
    "tubepact.problem": "Box Coupling Polytope Problem Subsystem Zonotope load_problem",
    "tubepact.result": "Result load_result verify",
    "tubepact.simulation": "Simulation simulate",
    "tubepact.synthesis": "synthesize",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(importlib.import_module(module), name)
        raise AttributeError(f"module 'tubepact' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
