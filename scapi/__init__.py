"""Certified long-horizon portfolio choice under constraints.

result = scapi.solve(scapi.load_problem("fund.yaml"))
result.policy.holdings()
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from scapi.errors import InputError, ScapiError

if TYPE_CHECKING:
    from scapi.analysis.oracle import oracle_fit
    from scapi.data.mandate import calibrate
    from scapi.diffusions.opening import neural_policy
    from scapi.iteration.policy import Policy
    from scapi.iteration.records import Result
    from scapi.problem import Constraints, Diffusion, Investor, Market, Problem, load_problem
    from scapi.runs.loading import load_policy
    from scapi.runs.solving import solve

__version__ = "0.1.0"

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
    "calibrate",
    "load_policy",
    "load_problem",
    "neural_policy",
    "oracle_fit",
    "solve",
]

# Imported on first use, so that `import scapi` and `scapi --help` do not wait for the numerics.
_MODULES = {
    "Constraints": "scapi.problem",
    "Diffusion": "scapi.problem",
    "Investor": "scapi.problem",
    "Market": "scapi.problem",
    "Policy": "scapi.iteration.policy",
    "Problem": "scapi.problem",
    "Result": "scapi.iteration.records",
    "calibrate": "scapi.data.mandate",
    "load_policy": "scapi.runs.loading",
    "load_problem": "scapi.problem",
    "neural_policy": "scapi.diffusions.opening",
    "oracle_fit": "scapi.analysis.oracle",
    "solve": "scapi.runs.solving",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'scapi' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
