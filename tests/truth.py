"""Exact answers that share no code with the solver, in the problem's own units.

With φ = log F / χ, the HJB equation is
    −∂φ/∂t = r + max_u [uᵀ(μ + χC∇φ) − γuᵀΣu/2] + ∇φᵀK(z̄ − z) + tr(Q∇²φ)/2 + χ∇φᵀQ∇φ/2.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline


class Riccati:
    """No constraints: φ = [1, z]ᵀ A(t) [1, z] / 2. With `myopic`, the value of the myopic policy."""

    def __init__(self, problem, myopic=False):
        market, gamma, self.horizon = problem.market, problem.investor.risk_aversion, problem.investor.horizon
        chi, size = 1 - gamma, 1 + len(market.factors)
        self.mean = np.column_stack([market.excess_return, market.loadings])
        self.hedge, self.precision = chi * market.cross_covariance, np.linalg.inv(gamma * market.covariance)
        drift = np.column_stack([market.mean_reversion @ market.factor_mean, -market.mean_reversion])

        def change(_, flat):
            slope = flat.reshape(size, size)[1:]
            reward = self.mean + self.hedge @ slope
            held = self.precision @ (self.mean if myopic else reward)
            rate = held.T @ reward + reward.T @ held - gamma * held.T @ market.covariance @ held
            rate += slope.T @ drift + drift.T @ slope + chi * slope.T @ market.factor_covariance @ slope
            rate[0, 0] += 2 * market.risk_free + np.sum(market.factor_covariance * slope[:, 1:])
            return rate.ravel()

        path = solve_ivp(
            change, (0, self.horizon), np.zeros(size**2), "DOP853", dense_output=True, rtol=1e-11, atol=1e-13
        )
        self.matrix = lambda t: path.sol(self.horizon - t).reshape(size, size)
        start = np.r_[1, problem.start]
        self.certainty_equivalent = start @ self.matrix(0) @ start / (2 * self.horizon)

    def weights(self, times, states):
        rewards = [
            (self.mean + self.hedge @ self.matrix(t)[1:]) @ np.r_[1, z] for t, z in zip(times, states, strict=True)
        ]
        return np.array(rewards) @ self.precision


class GaussianWealth:
    """Weights that depend on time alone: log wealth, relative to L and before spending, is then normal.

    Its mean and variance come from the linear equations for the moments of (z, log wealth).
    """

    def __init__(self, problem, weights_at):
        market, horizon, size = problem.market, problem.investor.horizon, 1 + len(problem.market.factors)
        index, rate = market.relative_to, 0 if market.risk_free_loadings is None else market.risk_free_loadings
        growth, slopes, variance, with_assets, with_factors = 0, 0, 0, 0 * market.excess_return, 0
        if index:
            growth, slopes, variance = index.growth, index.loadings, index.variance
            with_assets, with_factors = index.asset_covariance, index.factor_covariance

        def change(time, flat):
            held, mean, covariance = weights_at(time), flat[:size], flat[size:-1].reshape(size, size)
            risk, shared = held @ market.covariance @ held, held @ market.cross_covariance - with_factors
            level = market.risk_free + held @ market.excess_return - risk / 2 - growth + variance / 2
            drift, own = np.zeros((size, size)), risk - 2 * held @ with_assets + variance
            drift[:, :-1] = np.vstack([-market.mean_reversion, held @ market.loadings + rate - slopes])
            noise = np.block([[market.factor_covariance, shared[:, None]], [shared, own]])
            pull = np.r_[market.mean_reversion @ market.factor_mean, level]
            return np.r_[drift @ mean + pull, (drift @ covariance + covariance @ drift.T + noise).ravel(), own]

        first = np.r_[problem.start, np.zeros(2 + size**2)]
        last = solve_ivp(change, (0, horizon), first, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
        self.mean, self.spread, self.volatility = last[size - 1], np.sqrt(last[-2]), np.sqrt(last[-1] / horizon)
        self.certainty_equivalent = (self.mean + (1 - problem.investor.risk_aversion) * last[-2] / 2) / horizon


class OneFactorHJB:
    """One asset in a box and one factor, by central differences on a wide grid. With `rule`, the value of u(z)."""

    def __init__(self, problem, nodes=1601, rule=None):
        market, gamma, self.horizon = problem.market, problem.investor.risk_aversion, problem.investor.horizon
        chi, curvature = 1 - gamma, gamma * market.covariance.item()
        speed, variance, centre = (
            market.mean_reversion.item(),
            market.factor_covariance.item(),
            market.factor_mean.item(),
        )
        grid = np.linspace(-10, 10, nodes) * np.sqrt(variance / (2 * speed)) + centre
        step = grid[1] - grid[0]

        def greedy(z, slope):
            reward = (
                market.excess_return.item() + market.loadings.item() * z + chi * market.cross_covariance.item() * slope
            )
            best = np.clip(reward / curvature, problem.polyhedron.lower.item(), problem.polyhedron.upper.item())
            return rule(z) if rule else best, reward

        def change(_, value):
            slope = np.gradient(value, step, edge_order=2)
            bend = np.pad(np.diff(value, 2), 1, "edge") / step**2
            held, reward = greedy(grid, slope)
            growth = market.risk_free + held * reward - curvature * held**2 / 2
            return growth + speed * (centre - grid) * slope + variance * (bend + chi * slope**2) / 2

        left = self.horizon * np.linspace(0, 1, 201) ** 2
        options = {"method": "LSODA", "lband": 2, "uband": 2, "rtol": 1e-9, "atol": 1e-11}
        values = solve_ivp(change, (0, self.horizon), np.zeros(nodes), t_eval=left, **options).y.T
        self.value, self.greedy = RectBivariateSpline(left, grid, values), greedy
        self.certainty_equivalent = self.value.ev(self.horizon, problem.start.item()).item() / self.horizon

    def weights(self, times, states):
        z = states[:, 0]
        return self.greedy(z, self.value.ev(self.horizon - times, z, dy=1))[0][:, None]
