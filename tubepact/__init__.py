"""Certified decentralized controllers for coupled linear systems, from Signal Temporal Logic.

    problem = tubepact.load_problem("plant.toml")
    result = tubepact.synthesize(problem)
    u = result.controller("area1")(x, t)

Only the names exported here are public. They load on first use, so that commands start quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from common.certificate.verify import Verification as Verification
    from common.errors import InputError as InputError
    from common.errors import OutsideTubeError as OutsideTubeError
    from common.errors import SetupError as SetupError
    from common.errors import TubepactError as TubepactError
    from tubepact.analysis.monitoring import Score as Score
    from tubepact.analysis.monitoring import monitor as monitor
    from tubepact.analysis.simulation import Simulation as Simulation
    from tubepact.analysis.simulation import simulate as simulate
    from tubepact.controller import Controller as Controller
    from tubepact.examples.catalog import example as example
    from tubepact.exporters import export as export
    from tubepact.importers.matpower import import_matpower as import_matpower
    from tubepact.importers.partition import split as split
    from tubepact.parts import Box as Box
    from tubepact.parts import Coupling as Coupling
    from tubepact.parts import Link as Link
    from tubepact.parts import Polytope as Polytope
    from tubepact.parts import Subsystem as Subsystem
    from tubepact.parts import Zonotope as Zonotope
    from tubepact.pictures.figures import plot as plot
    from tubepact.pictures.page import report as report
    from tubepact.problem import Problem as Problem
    from tubepact.problem import load_problem as load_problem
    from tubepact.result import Result as Result
    from tubepact.result import load_result as load_result
    from tubepact.result import verify as verify
    from tubepact.sizing import Tolerance as Tolerance
    from tubepact.sizing import tolerance as tolerance
    from tubepact.synthesis import synthesize as synthesize

__version__ = "0.2.0"

_HOMES = {
    "common.certificate.verify": "Verification",
    "tubepact.controller": "Controller",
    "common.errors": "InputError OutsideTubeError SetupError TubepactError",
    "tubepact.examples.catalog": "example",
    "tubepact.exporters": "export",
    "tubepact.importers.matpower": "import_matpower",
    "tubepact.analysis.monitoring": "Score monitor",
    "tubepact.importers.partition": "split",
    "tubepact.pictures.figures": "plot",
    "tubepact.pictures.page": "report",
    "tubepact.parts": "Box Coupling Link Polytope Subsystem Zonotope",
    "tubepact.problem": "Problem load_problem",
    "tubepact.sizing": "Tolerance tolerance",
    "tubepact.result": "Result load_result verify",
    "tubepact.analysis.simulation": "Simulation simulate",
    "tubepact.synthesis": "synthesize",
}

if not TYPE_CHECKING:
    __all__ = sorted(name for names in _HOMES.values() for name in names.split())

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(importlib.import_module(module), name)
        raise AttributeError(f"module 'tubepact' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
