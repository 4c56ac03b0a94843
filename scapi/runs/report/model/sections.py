"""Which sections a Diffusion's report has. Two of them share one simulation."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from scapi.diffusions.records import DiffusionResult
from scapi.errors import ScapiError
from scapi.runs.report.convergence import model_convergence
from scapi.runs.report.model import audit, paths, responses

MOST_LISTED = 20


def model_sections(result: DiffusionResult) -> list[tuple[str, str, Callable[[], dict[str, Any] | None]]]:
    sample = cache(partial(paths.simulate, result))
    return [
        ("model_now", "What to do now", lambda: _now(result)),
        ("model_responses", "How the actions respond", lambda: _responses(result, sample())),
        ("model_paths", "Simulated paths", lambda: paths.section(result.problem, sample())),
        ("model_convergence", "Convergence", lambda: model_convergence(result)),
        ("model_audit", "The audit of the adjoints", lambda: audit.section(result.audit)),
    ]


def _responses(result: DiffusionResult, sample: paths.Sample) -> dict[str, Any]:
    if not math.isfinite(result.value.estimate):
        raise ScapiError("the policy's paths explode, so they give no range of states to draw it on")
    return responses.section(result.policy, sample)


def _now(result: DiffusionResult) -> dict[str, Any]:
    problem, action = result.problem, result.policy()[0]
    return {
        "actions": [(problem.action_names[place], action[place]) for place in paths.largest(action, MOST_LISTED)],
        "states": list(zip(problem.state_names, problem.start, strict=True))[:MOST_LISTED],
    }
