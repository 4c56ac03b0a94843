"""The exact value of the policies on a line, which starts at the first exact update of the myopic policy."""

from collections.abc import Callable
from typing import Any

import numpy as np

import scapi
from experiments.declaring import Curve, Findings
from scapi import reference

GAINS = np.linspace(0, 1.5, 7)
NODES, STEPS = 161, 80  # one grid for the whole line, so that its error cancels in the differences


def exact_profile(problem: scapi.Problem) -> Findings:
    """Toward the second exact update."""
    return _profile(problem, reference.policy_iteration(problem, 2, operator="adjoint")[2])


def sampled_profile(result: scapi.Result) -> Findings:
    """Toward the run's policy."""
    return _profile(result.problem, result.policy)


def _profile(problem: scapi.Problem, candidate: Callable[[Any, Any], Any]) -> Findings:
    """The curve is the rise in the certainty equivalent, as a share of what the start loses against the optimum."""
    start = reference.policy_iteration(problem, 1, operator="adjoint")[1]

    def rate(toward: Callable[[Any, Any], Any], gain: float) -> float:
        def between(t: Any, z: Any) -> Any:
            return (1 - gain) * start(t, z) + gain * toward(t, z)

        return reference.evaluate(problem, between, NODES, STEPS).certainty_equivalent

    rates = np.array([rate(candidate, gain) for gain in GAINS])
    rises = (rates - rates[0]) / (rate(reference.solve(problem), 1) - rates[0])
    curvature, slope, _ = np.polyfit(GAINS, rises, 2)
    return {"best_gain": -slope / (2 * curvature), "profile": Curve(GAINS.tolist(), rises)}
