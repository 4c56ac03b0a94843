"""A portfolio problem: the market, the investor, the constraints and the settings, with their checks and their file.

Names load on first use, so that a saved policy can import `polyhedron` with NumPy alone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scapi.problem.constraints import Constraints
    from scapi.problem.file.examples import example_names, example_text
    from scapi.problem.file.writing import dump_problem
    from scapi.problem.investor import Investor
    from scapi.problem.market import Market
    from scapi.problem.polyhedron import Polyhedron
    from scapi.problem.portfolio import Problem
    from scapi.problem.settings import Settings
    from scapi.problem.values import parse_number

__all__ = [
    "Constraints",
    "Investor",
    "Market",
    "Polyhedron",
    "Problem",
    "Settings",
    "dump_problem",
    "example_names",
    "example_text",
    "parse_number",
]

_HOMES = {
    "Constraints": "scapi.problem.constraints",
    "Investor": "scapi.problem.investor",
    "Market": "scapi.problem.market",
    "Polyhedron": "scapi.problem.polyhedron",
    "Problem": "scapi.problem.portfolio",
    "Settings": "scapi.problem.settings",
    "dump_problem": "scapi.problem.file.writing",
    "example_names": "scapi.problem.file.examples",
    "example_text": "scapi.problem.file.examples",
    "parse_number": "scapi.problem.values",
    # For users' programs alone: the first release had these two here as well.
    "Diffusion": "scapi",
    "load_problem": "scapi",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
