"""Find a portfolio within the limits on gross exposure and tracking error, or say how low each can go, and why.

The least gross exposure is a linear program, and the least tracking error a least-distance one. The limits with a
multiplier in it are those that hold the least value up, and a refusal names them.
"""

from collections.abc import Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, Context
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, solve_triangular

from scapi.arrays import Array
from scapi.problem.checks.feasibility import TOLERANCE, UNITS, UNLIKE_SIZES, Conflict, describe_sides
from scapi.problem.checks.least_tracking import TrackingDual
from scapi.problem.long_short import LongShort
from scapi.problem.messages import BadKeyError, digits, joined
from scapi.problem.polyhedron import Polyhedron, TrackingLimit
from scapi.problem.risk_model import RiskModel, uncorrelated
from scapi.problem.values import Axis, read_only

_ROUNDING = 1e-13  # in shares of wealth, or in yearly volatility
_NEGLIGIBLE = 1e-7  # of the largest multiplier


class _Least(NamedTuple):
    """The portfolio at which a norm is least. A multiplier is positive on a max, and negative on a min."""

    weights: Array  # (assets,)
    pull: Array  # (assets,): the direction in which the tracking error falls; 0 where gross exposure is minimized
    rows: Array  # (rows,): their multipliers
    gross: float  # its multiplier


def within_norms(limits: Polyhedron, assets: Axis, row_labels: Sequence[str]) -> Polyhedron:
    """`limits`, whose `point` meets the linear ones, with a point that meets them all."""
    if np.abs(limits.point).sum() > limits.gross + _ROUNDING:
        least = _least_gross(limits)
        if (gross := float(np.abs(least.weights).sum())) > limits.gross + TOLERANCE:
            causes, enough = _causes(limits, least, assets, row_labels), digits(_rounded_up(gross - _ROUNDING))
            raise _refusal(assets, "gross", digits(limits.gross), "gross exposure", enough, causes)
        limits = replace(limits, point=read_only(least.weights))
    if (tracking := limits.tracking) and tracking.of(limits.point) > tracking.most:
        least = _least_tracking(limits, tracking)
        if (error := float(tracking.of(least.weights))) > tracking.most + _ROUNDING:
            causes = _causes(limits, least, assets, row_labels)
            causes += [f"constraints.gross ({digits(limits.gross)})"] * (least.gross > 0)
            most, enough = (f"{digits(100 * each)}%" for each in (tracking.most, _rounded_up(error - _ROUNDING)))
            raise _refusal(assets, "tracking_error.max", most, tracking.name, enough, causes)
        limits = replace(limits, point=read_only(least.weights))
    return limits


def _least_gross(limits: Polyhedron) -> _Least:
    from scipy.optimize import linprog  # slow to import, and most problems never need it

    parts, scales = LongShort.of(limits), np.abs(limits.rows).max(axis=1)
    rows, values = sparse.csr_array(parts.limits.rows[:-1] / scales[:, None]), limits.rows @ limits.point
    # The point may miss a row by the tolerance, and must not be cut off.
    levels = np.r_[np.maximum(limits.row_upper, values) / scales, -np.minimum(limits.row_lower, values) / scales]
    sides = np.flatnonzero(np.isfinite(levels))
    result = linprog(
        parts.limits.rows[-1],
        A_ub=sparse.vstack([rows, -rows], format="csr")[sides],
        b_ub=UNITS * levels[sides],
        bounds=UNITS * np.column_stack([parts.limits.lower, parts.limits.upper]),
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    if not result.success:
        raise BadKeyError("constraints", UNLIKE_SIZES)
    multipliers = np.zeros(len(levels))
    multipliers[sides] = -result.ineqlin.marginals
    weights = np.clip(parts.netted(result.x / UNITS), limits.lower, limits.upper)
    return _Least(weights, 0 * weights, np.subtract(*multipliers.reshape(2, -1)) / scales, 1.0)


def _least_tracking(limits: Polyhedron, tracking: TrackingLimit) -> _Least:
    benchmark, count = tracking.benchmark, len(limits.rows)
    if _excess(limits, benchmark) <= _ROUNDING:
        return _Least(np.clip(benchmark, limits.lower, limits.upper), 0 * benchmark, np.zeros(count), 0.0)
    covariance = tracking.covariance
    if isinstance(covariance, RiskModel):
        weights, rows, gross = _least_in_risk_model(replace(limits, tracking=None), covariance, benchmark)
    else:
        weights, rows, gross = _least_in_matrix(limits, covariance, benchmark)
    pull = covariance @ (benchmark - weights)
    return _Least(weights, pull, rows, gross if gross > _NEGLIGIBLE * np.abs(pull).max() else 0.0)


def _least_in_risk_model(limits: Polyhedron, covariance: RiskModel, benchmark: Array) -> tuple[Array, Array, float]:
    """The weights with the least tracking error, and the multipliers of the rows and of gross exposure."""
    weights, rows, gross = TrackingDual(covariance, benchmark, limits, _ROUNDING).solve()
    if _excess(limits, weights) > 10 * _ROUNDING:  # a small specific variance costs digits, and this does not
        weights, _, _ = TrackingDual(uncorrelated(np.ones(len(weights))), weights, limits, _ROUNDING).solve()
    if _excess(limits, weights) > 10 * TOLERANCE:
        raise BadKeyError("constraints", UNLIKE_SIZES)
    return weights, rows, gross


def _least_in_matrix(limits: Polyhedron, covariance: Array, benchmark: Array) -> tuple[Array, Array, float]:
    """The same for a dense covariance."""
    parts, count = LongShort.of(limits), len(limits.rows)
    point, multipliers = _minimize(parts.curvature(covariance), parts.repeated(covariance @ benchmark), parts.limits)
    if _excess(parts.limits, point) > 10 * _ROUNDING:  # a nearly singular covariance costs digits, and this does not
        point, _ = _minimize(np.eye(len(point)), point, parts.limits)
    weights = np.clip(parts.netted(point), limits.lower, limits.upper)
    return weights, multipliers[:count], float(multipliers[count:].sum())


def _minimize(curvature: Array, term: Array, limits: Polyhedron) -> tuple[Array, Array]:
    """The least of uᵀ·curvature·u/2 − termᵀu within linear limits, and the rows' multipliers.

    In whitened weights it is the least distance to a polyhedron, which non-negative least squares finds (Lawson and
    Hanson, chapter 23). The solvers of `numerics` are above this package, and would have to be compiled first.
    """
    from scipy.optimize import nnls

    root, forms = np.linalg.cholesky(curvature), np.vstack([np.eye(len(term)), limits.rows])
    centre, (low, high) = cho_solve((root, True), term), limits.sides
    known, room = forms @ limits.point, _ROUNDING * np.abs(forms).max(axis=1)
    levels = np.r_[np.maximum(high, known) + room - forms @ centre, forms @ centre - np.minimum(low, known) + room]
    normals = solve_triangular(root, forms.T, lower=True)
    normals = np.hstack([normals, -normals])
    lengths, reach = np.linalg.norm(normals, axis=0), np.linalg.norm((limits.point - centre) @ root) + _ROUNDING
    near = np.flatnonzero(levels <= 2 * reach * lengths)  # the answer is no farther than the known point
    multipliers = np.zeros(len(levels))
    if len(near):
        system = np.vstack([normals[:, near], levels[near] / reach]) / -lengths[near]
        shares, _ = nnls(system, np.eye(len(system))[-1], maxiter=30 * len(near))
        multipliers[near] = reach * shares / lengths[near] / (1 - system[-1] @ shares)
    point = centre - solve_triangular(root.T, normals @ multipliers)
    return point, np.subtract(*multipliers.reshape(2, -1))[len(term) :]


def _excess(limits: Polyhedron, weights: Array) -> float:
    """The most by which these weights break a limit, in shares of wealth."""
    levels, (low, high) = limits.levels(weights), limits.sides
    return float(np.max(np.maximum(low - levels, levels - high) / limits.scales))


def _causes(limits: Polyhedron, least: _Least, assets: Axis, row_labels: Sequence[str]) -> list[str]:
    """The linear limits that hold the least value up, in words."""
    force, at_zero = least.pull - least.rows @ limits.rows, np.abs(least.weights) <= TOLERANCE
    # At 0, gross exposure itself resists a move either way, and a bound bears only the rest.
    bounds = force - np.where(at_zero, np.clip(force, -least.gross, least.gross), least.gross * np.sign(least.weights))
    weights = np.r_[bounds, least.rows] * limits.scales[: len(bounds) + len(least.rows)]
    low, high = limits.sides[:, : len(weights)]
    floor = _NEGLIGIBLE * max(np.abs(weights).max(), least.gross)
    weights[(np.abs(weights) <= floor) | np.isinf(np.where(weights > 0, high, low))] = 0
    conflict = Conflict(weights[len(bounds) :], weights[: len(bounds)])
    floors, _ = describe_sides(conflict, -1, limits.row_lower, limits.lower, assets, row_labels)
    caps, _ = describe_sides(conflict, 1, limits.row_upper, limits.upper, assets, row_labels)
    return floors + caps


def _refusal(assets: Axis, key: str, stated: str, norm: str, enough: str, causes: list[str]) -> BadKeyError:
    return BadKeyError(
        f"constraints.{key}",
        f"{assets.infeasible}. It is {stated}, but the least {norm} is {enough} under {joined(causes, most=24)}. "
        f"Raise it to {enough} or more, or relax {'that limit' if len(causes) == 1 else 'one of those limits'}.",
    )


def _rounded_up(number: float) -> float:
    """To four digits, so that the figure in a message is itself enough."""
    return float(Context(4, ROUND_CEILING).create_decimal(number))
