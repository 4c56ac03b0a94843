"""A portfolio problem written as a `Diffusion`, with wealth and the factors as its states."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from scapi.diffusion.model.arguments import APPLICABLE
from scapi.problem.portfolio import Problem


def portfolio_arguments(problem: Problem) -> dict[str, Any]:
    """The arguments of `Diffusion`. Of the settings it keeps those that mean the same for both engines."""
    model, limits, factors = WealthAndFactors(problem), problem.polyhedron, problem.market.factors
    wealth = "wealth"
    while wealth in factors:
        wealth += "_"
    rows = zip(limits.row_names, limits.rows, limits.row_lower, limits.row_upper, strict=True)
    settings = problem.solver.model_dump(exclude_unset=True, include=set(APPLICABLE))
    if settings.get("field") not in ("affine", "tanh"):
        settings.pop("field", None)
    if isinstance(settings.get("gain"), str):
        del settings["gain"]
    return {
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
        "state_names": [wealth, *factors],
        "action_names": problem.market.assets,
        "solver": settings,
        "name": problem.name,
    }


class WealthAndFactors:
    """A portfolio's dynamics and utility. The first noises drive the factors, and the rest only the returns."""

    def __init__(self, problem: Problem) -> None:
        market, self._risk_aversion = problem.market, problem.investor.risk_aversion
        factor_root = np.linalg.cholesky(market.factor_covariance)
        shared = np.linalg.solve(factor_root, market.cross_covariance.T).T
        # What the factors leave of the returns' covariance is singular in a complete market.
        variances, axes = np.linalg.eigh(market.covariance - shared @ shared.T)
        own = (axes * np.sqrt(variances.clip(0))) @ axes.T
        self._return_noise = torch.tensor(np.hstack([shared, own]))
        self._factor_noise = torch.tensor(np.hstack([factor_root, np.zeros_like(shared.T)]))
        self._risk_free = market.risk_free
        self._premia = torch.tensor(np.column_stack([market.excess_return, market.loadings]))
        self._reversion, self._factor_mean = torch.tensor(market.mean_reversion), torch.tensor(market.factor_mean)

    def drift(self, t: Tensor, s: Tensor, a: Tensor) -> Tensor:
        wealth, factors, exposures = s[:, :1], s[:, 1:], a @ self._premia
        growth = self._risk_free + exposures[:, :1] + (exposures[:, 1:] * factors).sum(dim=1, keepdim=True)
        return torch.cat([wealth * growth, (self._factor_mean - factors) @ self._reversion.T], dim=1)

    def diffusion(self, t: Tensor, s: Tensor, a: Tensor) -> Tensor:
        of_wealth = (s[:, :1] * (a @ self._return_noise))[:, None]
        if not len(self._factor_noise):
            return of_wealth
        return torch.cat([of_wealth, self._factor_noise.expand(len(s), -1, -1)], dim=1)

    def utility(self, s: Tensor) -> Tensor:
        power = 1 - self._risk_aversion
        return s[:, 0] ** power / power if power else s[:, 0].log()
