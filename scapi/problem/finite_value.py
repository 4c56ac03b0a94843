"""Refuse a problem whose value is infinite.

That takes γ < 1, predictable returns, and positions that can grow without bound. Only the recession cone of the
constraints matters: the directions in which a feasible portfolio can move for ever. If the cone is a subspace the
Riccati equation decides. Otherwise a problem is refused only on a proof, so a finite one never is.
"""

import math

import numpy as np

from scapi.arrays import Array, Indices
from scapi.problem.explosion import UnitMarket, explosion_time
from scapi.problem.investor import Investor
from scapi.problem.labelled import Axis
from scapi.problem.market import Market
from scapi.problem.messages import BadKeyError, digits
from scapi.problem.polyhedron import Polyhedron

# Each step of the search for a proof solves a least-squares problem of this size.
_SEARCHED_ASSETS = 64


def require_finite_value(market: Market, investor: Investor, polyhedron: Polyhedron) -> None:
    if investor.risk_aversion >= 1 or not market.loadings.any():
        return
    rises, falls = _free_moves(polyhedron)
    critical = _critical_horizon(market, investor, polyhedron, rises, falls)
    if critical <= investor.horizon:
        unbounded = Axis("asset", market.assets).describe(np.flatnonzero(rises | falls))
        raise BadKeyError(
            "investor",
            f"the value is infinite, so no policy is optimal. With risk_aversion {digits(investor.risk_aversion)} "
            f"and unbounded positions in {unbounded}, expected utility explodes at a horizon of about "
            f"{critical:.4g} years, and horizon is {digits(investor.horizon)}. Bound the positions with "
            "constraints.lower and constraints.upper, raise risk_aversion to 1 or more, or shorten the horizon.",
        )


def _free_moves(polyhedron: Polyhedron) -> tuple[np.ndarray, np.ndarray]:
    """Which assets may rise, and which may fall, without end: two masks (assets,). It errs toward may."""
    rises, falls = np.isinf(polyhedron.upper), np.isinf(polyhedron.lower)
    for row in _outward(polyhedron.rows, polyhedron.row_lower, polyhedron.row_upper):
        # With nothing to offset them, the row's assets are all bounded: long only with a budget is the usual case.
        if not ((row > 0) & falls | (row < 0) & rises).any():
            rises, falls = rises & (row == 0), falls & (row == 0)
    return rises, falls


def _outward(rows: Array, low: Array, high: Array) -> Array:
    return np.vstack([rows[np.isfinite(high)], -rows[np.isfinite(low)]])


def _critical_horizon(
    market: Market, investor: Investor, polyhedron: Polyhedron, rises: np.ndarray, falls: np.ndarray
) -> float:
    def in_subspace(assets: Indices, zero_rows: Array) -> float:
        if not assets.size:
            return math.inf
        unit = UnitMarket.of(market, assets).where_zero(zero_rows[:, assets])
        return explosion_time(unit, investor.risk_aversion, investor.horizon)

    # The cone lies between two subspaces: ignore the one-sided constraints, or hold them all as equalities.
    two_sided = np.isfinite(polyhedron.row_lower) & np.isfinite(polyhedron.row_upper)
    movable = np.flatnonzero(rises | falls)
    earliest = in_subspace(movable, polyhedron.rows[two_sided])
    if math.isinf(earliest):
        return math.inf
    latest = in_subspace(np.flatnonzero(rises & falls), polyhedron.rows)
    if latest <= earliest * (1 + 1e-6):
        return latest

    from scapi.problem.schedules import runaway_time  # It imports scipy.optimize, which is slow to load.

    variances = np.sum(market.loadings @ market.stationary_covariance * market.loadings, axis=1)
    predictability = variances / np.diag(market.covariance)
    chosen = movable[np.argsort(-predictability[movable], kind="stable")[:_SEARCHED_ASSETS]]
    outward = np.vstack(
        [
            _outward(np.eye(len(chosen)), polyhedron.lower[chosen], polyhedron.upper[chosen]),
            _outward(polyhedron.rows[:, chosen], polyhedron.row_lower, polyhedron.row_upper),
        ]
    )
    unit = UnitMarket.of(market, chosen)
    horizon = min(latest, investor.horizon)
    return min(latest, runaway_time(unit, unit.normals(outward), investor.risk_aversion, earliest, horizon))
