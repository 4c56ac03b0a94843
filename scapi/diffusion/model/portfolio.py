"""A portfolio problem written as a `Diffusion`, with wealth and the factors as its states."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scapi.arrays import Array
from scapi.diffusion.model.arguments import APPLICABLE
from scapi.problem.covariances import correlation_of
from scapi.problem.investor import Spending
from scapi.problem.limits import MAX_ACTIONS
from scapi.problem.market import Market
from scapi.problem.messages import BadKeyError
from scapi.problem.portfolio import Problem

ROUNDING = 1e-6  # of a correlation matrix's eigenvalues, which a market's checks let be slightly negative


def portfolio_arguments(problem: Problem) -> dict[str, Any]:
    """The arguments of `Diffusion`. Of the settings it keeps those that mean the same for both engines."""
    if (count := len(problem.market.assets)) > MAX_ACTIONS:  # before the covariance of so many is formed and factored
        reason = f"there are {count:,}, and a Diffusion takes {MAX_ACTIONS} actions at most. Solve the Problem itself."
        raise BadKeyError("market.assets", reason)
    model, limits, factors = WealthAndFactors(problem), problem.polyhedron, problem.market.factors
    if limits.norms:
        key = "gross" if problem.constraints.gross is not None else "tracking_error"
        reason = "a Diffusion's actions take linear limits only. Remove this one, or solve the Problem itself."
        raise BadKeyError(f"constraints.{key}", reason)
    rows = zip(limits.row_names, limits.rows, limits.row_lower, limits.row_upper, strict=True)
    settings = problem.solver.model_dump(exclude_unset=True, include=set(APPLICABLE))
    if settings.get("field") not in ("affine", "tanh"):
        settings.pop("field", None)
    if isinstance(settings.get("gain"), str):
        del settings["gain"]
    arguments: dict[str, Any] = {
        "drift": model.drift,
        "diffusion": model.diffusion,
        "terminal_reward": model.utility,
        "horizon": problem.investor.horizon,
        "start": [1.0, *problem.start],
        "actions": len(limits.lower),
        "lower": limits.lower,
        "upper": limits.upper,
        "linear": [{"name": name, "coefficients": row, "min": low, "max": high} for name, row, low, high in rows],
        "state_lower": [0.0] + [None] * len(factors),
        "state_names": [_unused("wealth", factors), *factors],
        "action_names": problem.market.assets,
        "solver": settings,
        "name": problem.name,
    }
    if not problem.investor.spends_optimally:
        return arguments
    return arguments | {
        "running_reward": model.utility_of_spending,
        "terminal_reward": model.utility_of_bequest,
        "actions": len(limits.lower) + 1,
        "lower": np.r_[limits.lower, 0],
        "upper": np.r_[limits.upper, np.inf],
        "linear": [row | {"coefficients": np.r_[row["coefficients"], 0]} for row in arguments["linear"]],
        "action_names": [*problem.market.assets, _unused("spending", problem.market.assets)],
    }


class WealthAndFactors:
    """A portfolio's dynamics and utility. Wealth is in units of L, if there is one, and spending comes out of it.

    If the portfolio returns dR and L returns dL/L, Itô's lemma gives x = wealth / L the return

        dx/x = dR − dL/L + var(dL/L) − cov(dR, dL/L) − spending·dt.

    The first noises drive the factors, and the rest only the returns and L. The actions are the weights, and then the
    yearly share of wealth to spend, if the investor chooses it.
    """

    def __init__(self, problem: Problem) -> None:
        market, investor, index = problem.market, problem.investor, problem.market.relative_to
        self._risk_aversion, self._horizon = investor.risk_aversion, investor.horizon
        spending = investor.spending or Spending(rate=0.0)
        self._discount, self._bequest = spending.discount or 0.0, spending.bequest or 0.0
        self._assets, self._chooses_spending = len(market.assets), investor.spends_optimally
        factor_noise, noise = _noises(market)
        self._factor_noise, self._return_noise = torch.tensor(factor_noise), torch.tensor(noise[: self._assets])
        self._index_noise = torch.tensor(noise[-1]) if index else None
        # The growth of x is affine in the factors: `_rate` and `_rate_loadings` for cash, plus the weights' `_premia`.
        self._rate, rate_loadings, premia = market.risk_free, market.risk_free_loadings, market.excess_return
        if index:
            self._rate += index.variance - index.growth
            rate_loadings = (0 if rate_loadings is None else rate_loadings) - index.loadings
            premia = premia - index.asset_covariance
        self._rate -= spending.rate or 0.0
        self._rate_loadings = None if rate_loadings is None else torch.tensor(rate_loadings)
        self._premia = torch.tensor(np.column_stack([premia, market.loadings]))
        self._reversion, self._factor_mean = torch.tensor(market.mean_reversion), torch.tensor(market.factor_mean)

    def drift(self, t: Tensor, s: Tensor, a: Tensor) -> Tensor:
        wealth, factors, exposures = s[:, :1], s[:, 1:], self._weights(a) @ self._premia
        growth = self._rate + exposures[:, :1] + (exposures[:, 1:] * factors).sum(dim=1, keepdim=True)
        if self._rate_loadings is not None:
            growth = growth + (factors @ self._rate_loadings)[:, None]
        if self._chooses_spending:
            growth = growth - a[:, -1:]
        return torch.cat([wealth * growth, (self._factor_mean - factors) @ self._reversion.T], dim=1)

    def diffusion(self, t: Tensor, s: Tensor, a: Tensor) -> Tensor:
        noise = self._weights(a) @ self._return_noise
        if self._index_noise is not None:
            noise = noise - self._index_noise
        of_wealth = (s[:, :1] * noise)[:, None]
        if not len(self._factor_noise):
            return of_wealth
        return torch.cat([of_wealth, self._factor_noise.expand(len(s), -1, -1)], dim=1)

    def utility(self, s: Tensor) -> Tensor:
        return self._utility_of(s[:, 0])

    def utility_of_spending(self, t: Tensor, s: Tensor, a: Tensor) -> Tensor:
        return torch.exp(-self._discount * t) * self._utility_of(a[:, -1] * s[:, 0])

    def utility_of_bequest(self, s: Tensor) -> Tensor:
        """What is left counts as if it were spent evenly over `bequest` years."""
        if not (years := self._bequest):
            return 0 * s[:, 0]
        return np.exp(-self._discount * self._horizon) * years * self._utility_of(s[:, 0] / years)

    def _utility_of(self, amount: Tensor) -> Tensor:
        power = 1 - self._risk_aversion
        return amount**power / power if power else amount.log()

    def _weights(self, a: Tensor) -> Tensor:
        return a[:, : self._assets] if self._chooses_spending else a


def _noises(market: Market) -> tuple[Array, Array]:
    """The loadings on independent noises of the factors, and of the returns with L's in a last row if there is one."""
    covariance, cross = np.asarray(market.covariance), market.cross_covariance
    if index := market.relative_to:
        column = index.asset_covariance[:, None]
        covariance = np.block([[covariance, column], [column.T, index.variance]])
        cross = np.vstack([cross, index.factor_covariance])
    factor_root, shared = _factor_root(market.factor_covariance, cross, np.diag(covariance))
    # What the factors leave of this covariance is singular in a complete market, or if L is a portfolio of the assets.
    variances, axes = np.linalg.eigh(covariance - shared @ shared.T)
    own = (axes * np.sqrt(variances.clip(0))) @ axes.T
    return np.hstack([factor_root, np.zeros_like(shared.T)]), np.hstack([shared, own])


def _factor_root(covariance: Array, cross: Array, most: Array) -> tuple[Array, Array]:
    """Λ with ΛΛᵀ = covariance, and X with XΛᵀ = cross. most: the variances that the rows of X cannot exceed."""
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(covariance)
        shared = np.linalg.solve(root, cross.T).T
        if np.all(np.sum(shared**2, axis=1) <= most * (1 + ROUNDING)):
            return root.astype(float), shared
    # Some factors share a shock, or have none. Correlations keep their units from deciding which.
    variances, axes = np.linalg.eigh(correlation_of(covariance) - np.diag(np.diag(covariance) == 0))
    is_noise = variances > ROUNDING
    deviations, sizes = np.sqrt(np.diag(covariance)), np.sqrt(np.where(is_noise, variances, 1))
    scaled = cross / np.where(deviations > 0, deviations, 1)
    return deviations[:, None] * axes * sizes * is_noise, scaled @ axes / sizes * is_noise


def _unused(name: str, taken: tuple[str, ...]) -> str:
    while name in taken:
        name += "_"
    return name
