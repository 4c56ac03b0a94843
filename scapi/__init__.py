"""Certified long-horizon portfolio choice under constraints.

result = scapi.solve(scapi.load_problem("fund.yaml"))
result.policy.holdings()
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from scapi.errors import InputError, ScapiError
from scapi.version import __version__

if TYPE_CHECKING:
    from scapi.data.loading import load_problem
    from scapi.data.mandate import calibrate
    from scapi.diffusion.engine import neural_policy
    from scapi.diffusion.model.definition import Diffusion
    from scapi.outputs.folders.loading import load_policy
    from scapi.portfolio.analysis.oracle import oracle_fit
    from scapi.portfolio.policy import Policy
    from scapi.portfolio.result import Result
    from scapi.problem import Constraints, Investor, Market, Problem
    from scapi.runs.backtest import backtest
    from scapi.runs.comparing import compare
    from scapi.runs.evaluating import evaluate
    from scapi.runs.solving import solve

__all__ = [
    "Constraints",
    "Diffusion",
    "InputError",
    "Investor",
    "Market",
    "Policy",
    "Problem",
    "Result",
    "ScapiError",
    "__version__",
    "backtest",
    "calibrate",
    "compare",
    "evaluate",
    "load_policy",
    "load_problem",
    "neural_policy",
    "oracle_fit",
    "solve",
]

# Imported on first use, so that `import scapi` and `scapi --help` do not wait for the numerics.
_MODULES = {
    "Constraints": "scapi.problem",
    "Diffusion": "scapi.diffusion.model.definition",
    "Investor": "scapi.problem",
    "Market": "scapi.problem",
    "Policy": "scapi.portfolio.policy",
    "Problem": "scapi.problem",
    "Result": "scapi.portfolio.result",
    "backtest": "scapi.runs.backtest",
    "calibrate": "scapi.data.mandate",
    "compare": "scapi.runs.comparing",
    "evaluate": "scapi.runs.evaluating",
    "load_policy": "scapi.outputs.folders.loading",
    "load_problem": "scapi.data.loading",
    "neural_policy": "scapi.diffusion.engine",
    "oracle_fit": "scapi.portfolio.analysis.oracle",
    "solve": "scapi.runs.solving",
}
_PUBLIC_MODULES = ("data", "problem", "reference")


def __getattr__(name: str) -> Any:
    if name in _PUBLIC_MODULES:
        return import_module(f"scapi.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'scapi' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_PUBLIC_MODULES])
