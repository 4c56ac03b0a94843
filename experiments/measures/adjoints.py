"""Estimates of the adjoint in one factor, against the PDEs of the policy that was simulated."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

import scapi
from experiments.declaring import Curve, Findings
from scapi import reference

Array = NDArray[np.float64]

STATES = np.linspace(-2, 2, 5)  # stationary standard deviations, as in the audit
HALF_STEPS = 4
DECAY_GRID: dict[str, Any] = {"nodes": 241, "steps": 60}  # one for all iterates, so its error cancels between them
SHARP = 1e-7  # the PDEs' tolerance, where a time step's bias is to be seen


def calibration(result: scapi.Result) -> Findings:
    """Of one pass under the myopic policy, at the start. `estimation` is its relative error against the exact R_OL."""
    exact, z = reference.evaluate(result.problem, result.policy.myopic), _states(result.problem)
    found = result.policy.hedging_field(0.0, z)
    return {
        **_regressed(found, exact.hedging_field(0.0, z)),
        "estimation": _regressed(found, exact.adjoint_field(0.0, z))["error"],
        "sample_share": result.iterates[-1].measured()["effective_sample_share"],
    }


def exact_calibration(problem: scapi.Problem) -> Findings:
    (myopic,), z = reference.policy_iteration(problem, 0), _states(problem)
    return _regressed(myopic.adjoint_field(0.0, z), myopic.hedging_field(0.0, z))


def audited_calibration(result: scapi.Result) -> Findings:
    """The audit's finite differences, and its adjoint with the estimated defect added, at the same points."""
    assert result.audit
    banks = [bank for bank in result.audit.banks if bank.iterate == 0 and bank.time == 0]
    exact = reference.evaluate(result.problem, result.policy.myopic)
    truth = exact.hedging_field(0.0, [bank.state for bank in banks]) * _spread(result.problem)
    corrected = _regressed(np.array([bank.corrected for bank in banks]), truth)
    by_differences = _regressed(np.array([bank.by_differences for bank in banks]), truth)
    return by_differences | {f"corrected_{name}": value for name, value in corrected.items()}


def audited_decay(result: scapi.Result) -> Findings:
    assert result.audit
    banks = result.audit.table().assign(sizes=[(bank.residual, bank.defect) for bank in result.audit.banks])
    return _decay(np.array([_rms(np.array(list(group)), axis=0) for _, group in banks.groupby("iterate").sizes]))


def exact_decay(problem: scapi.Problem) -> Findings:
    """Along half steps of exact HJB policy iteration. Both sizes are in shares of wealth, on the on-policy law."""
    iterates = reference.policy_iteration(problem, HALF_STEPS, gain=0.5, **DECAY_GRID)
    yardstick = reference.Yardstick(problem, reference.solve(problem), points=(points := 1000))
    t, z, market = yardstick.t[:points], yardstick.z[:points], problem.market
    to_weights = np.linalg.solve(problem.investor.risk_aversion * market.covariance, market.cross_covariance).T
    sizes = [
        (2 * _rms(after(t, z) - now(t, z)), _rms((now.adjoint_field(t, z) - now.hedging_field(t, z)) @ to_weights))
        for now, after in pairwise(iterates)
    ]
    return _decay(np.array(sizes))


def operator_error(result: scapi.Result) -> Findings:
    """Of one pass's weights at the start, against the same step without paths or time grid."""
    z = _states(result.problem)
    _, exact = reference.policy_iteration(result.problem, 1, operator="adjoint", tolerance=SHARP)
    return {"operator": float(_rms(result.policy(0.0, z) - exact(0.0, z)))}


def _decay(sizes: Array) -> Findings:
    """sizes: (iterates, 2), the HJB residual and the defect."""
    (residual, defect), logs, iterates = sizes.T, np.log(sizes.T), list(range(len(sizes)))
    return {
        "decay_slope": np.polyfit(logs[0], logs[1], 1)[0],
        "decay_correlation": np.corrcoef(logs)[0, 1],
        "joint": Curve(residual, defect),
        "residual": Curve(iterates, residual / residual[0]),
        "defect": Curve(iterates, defect / defect[0]),
    }


def _regressed(found: Array, truth: Array) -> dict[str, float]:
    return {"slope": float(np.sum(found * truth) / np.sum(truth**2)), "error": float(_rms(found - truth) / _rms(truth))}


def _rms(values: Array, axis: int | None = None) -> Array:
    return np.sqrt(np.mean(values**2, axis=axis))


def _spread(problem: scapi.Problem) -> float:
    return float(np.sqrt(problem.market.stationary_covariance[0, 0]))


def _states(problem: scapi.Problem) -> Array:
    return problem.market.factor_mean + _spread(problem) * STATES[:, None]
