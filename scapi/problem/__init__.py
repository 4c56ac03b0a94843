"""The problem: market, investor, constraints, the file that holds them, and their validation.

Names load on first use, so that a saved policy can import `polyhedron` with NumPy alone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scapi.examples import example_names, example_text
    from scapi.problem.constraints import Constraints
    from scapi.problem.diffusion import Diffusion
    from scapi.problem.dumping import dump_problem
    from scapi.problem.investor import Investor
    from scapi.problem.loading import load_problem
    from scapi.problem.market import Market
    from scapi.problem.polyhedron import Polyhedron
    from scapi.problem.portfolio import Problem
    from scapi.problem.scalars import parse_number
    from scapi.problem.settings import Settings

    AnyProblem = Problem | Diffusion

_HOMES = {
    "Constraints": "scapi.problem.constraints",
    "Diffusion": "scapi.problem.diffusion",
    "Investor": "scapi.problem.investor",
    "Market": "scapi.problem.market",
    "Polyhedron": "scapi.problem.polyhedron",
    "Problem": "scapi.problem.portfolio",
    "Settings": "scapi.problem.settings",
    "dump_problem": "scapi.problem.dumping",
    "example_names": "scapi.examples",
    "example_text": "scapi.examples",
    "load_problem": "scapi.problem.loading",
    "parse_number": "scapi.problem.scalars",
}

__all__ = [
    "Constraints",
    "Diffusion",
    "Investor",
    "Market",
    "Polyhedron",
    "Problem",
    "Settings",
    "dump_problem",
    "example_names",
    "example_text",
    "load_problem",
    "parse_number",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
