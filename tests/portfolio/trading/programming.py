"""Trading with costs by dynamic programming, for two long-only assets and one factor. It shares no code with scapi.

A period's log returns are a·x + b·x′ + noise, for the factor x at its start and x′ at its end. Holdings drift by a
sum of returns as by each in turn, so the expectation is three drifts on a grid of holdings and one step in x.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.optimize import brentq

SPACING, FINER = 0.02, 4  # of the holdings' grid, and how much finer that of the best trade is


def interpolation(grid, points):
    """The matrix of cubic interpolation on an even grid, as its columns and entries: (points, 4) each."""
    place = (points - grid[0]) / (grid[1] - grid[0])
    first = np.clip(np.floor(place).astype(int) - 1, 0, len(grid) - 4)
    s = np.clip(place, 0, len(grid) - 1) - first
    entries = [np.prod([(s - j) / (i - j) for j in range(4) if j != i], axis=0) for i in range(4)]
    return first[:, None] + np.arange(4), np.column_stack(entries)


class Programme:
    def __init__(self, problem):
        market, self.terms, self.limits = problem.market, problem.trading, problem.polyhedron
        self.investor, self.start = problem.investor, float(problem.start[0])
        self.chi, self.span = 1 - problem.investor.risk_aversion, 1 / self.terms.per_year
        self.dates = np.arange(round(problem.investor.horizon / self.span)) * self.span
        self.grid = np.arange(0, min(self.limits.upper.max() + 0.24, 1.05), SPACING)
        self.w = np.stack(np.meshgrid(self.grid, self.grid, indexing="ij"), -1).reshape(-1, 2)
        flow, shift, covariance = period(market, self.span)
        # Weighting by the growth of cash over L, which is the last variable, shifts the others' means.
        shift = shift + self.chi * covariance[3]
        spread, step = market.stationary_covariance[0, 0] ** 0.5, covariance[0, 0] ** 0.5
        gap = min(1.1 * step, 0.4 * spread)
        self.z = self.start + gap * np.arange(-np.ceil(4.4 * spread / gap), np.ceil(4.4 * spread / gap) + 1)
        means = self.z[:, None] * flow + shift
        odds = np.exp(-((self.z - means[:, :1]) ** 2) / step**2 / 2)
        of_cash = np.exp(self.chi * means[:, 3] - self.chi**2 * covariance[3, 3] / 2)
        self.moves = of_cash[:, None] * odds / odds.sum(axis=1, keepdims=True)
        beta = covariance[1:3, 0] / step**2
        root = np.linalg.cholesky(covariance[1:3, 1:3] - np.outer(beta, beta) * step**2)
        nodes, shares = np.polynomial.hermite_e.hermegauss(7)
        shares = shares / shares.sum()
        pairs = [(i, j) for i in range(7) for j in range(7)]
        self.noise = sum(shares[i] * shares[j] * self.drift(root @ nodes[[i, j]]) for i, j in pairs)
        self.by_end = sparse.block_diag([self.drift(beta * (z - self.start)) for z in self.z], "csr")
        starts = means[:, 1:3] - (means[:, :1] - self.start) * beta
        self.by_start = sparse.block_diag([self.drift(each) for each in starts], "csr")

    def reading(self, weights):
        """The sparse matrix that reads a function on the grid at these holdings."""
        (i, a), (j, b) = (interpolation(self.grid, column) for column in weights.T)
        columns, entries = i[:, :, None] * len(self.grid) + j[:, None], a[:, :, None] * b[:, None]
        shape = len(weights), len(self.w)
        return sparse.csr_array((entries.ravel(), columns.ravel(), 16 * np.arange(len(weights) + 1)), shape)

    def drift(self, log_returns):
        growth = np.maximum(1 + self.w @ np.expm1(log_returns), 0.05)
        return sparse.diags_array(growth**self.chi) @ self.reading(self.w * np.exp(log_returns) / growth[:, None])

    def expected(self, later):
        """E[growth^χ · later], (factor, holdings), from just after one trade to just before the next."""
        ended = (self.by_end @ (self.noise @ later.T).T.ravel()).reshape(later.shape)
        return (self.by_start @ (self.moves @ ended).ravel()).reshape(later.shape)

    def best(self, holdings):
        """The certainty equivalent of the best rule, from these holdings. There is no limit on turnover."""
        fine = np.arange((len(self.grid) - 1) * FINER + 1) * SPACING / FINER
        columns, entries = interpolation(self.grid, fine)
        finer = np.zeros((len(fine), len(self.grid)))
        np.put_along_axis(finer, columns, entries, 1)
        u = np.stack(np.meshgrid(fine, fine, indexing="ij"), -1)
        rows = u @ self.limits.rows.T
        allowed = ((u >= self.limits.lower - 1e-9) & (u <= self.limits.upper + 1e-9)).all(-1)
        allowed &= ((rows >= self.limits.row_lower - 1e-9) & (rows <= self.limits.row_upper + 1e-9)).all(-1)
        value = np.ones((len(self.z), len(self.w)))
        for _ in self.dates:
            worth = np.log(self.expected(value)).reshape(len(self.z), len(self.grid), -1) / self.chi
            worth = np.where(allowed, finer @ worth @ finer.T, -np.inf)
            for cost in self.terms.cost[::-1]:  # the last axis, which is then swapped for the other
                sold = np.maximum.accumulate(worth + cost * fine, axis=2) - cost * fine
                bought = np.maximum.accumulate((worth - cost * fine)[..., ::-1], axis=2)[..., ::-1] + cost * fine
                worth = np.maximum(sold, bought)[..., ::FINER].swapaxes(1, 2)
            value = np.exp(self.chi * worth).reshape(value.shape)
        return self.rate(value, holdings)

    def of(self, trade, holdings, spending=None, cost=None):
        """The certainty equivalent of trade(t, z, holdings), with spending(t, z) if the investor spends optimally."""
        z, w = np.repeat(self.z, len(self.w))[:, None], np.tile(self.w, (len(self.z), 1))
        cost, block = self.terms.cost if cost is None else cost, np.repeat(np.arange(len(self.z)), len(self.w) * 16)
        value = np.ones((len(self.z), len(self.w)))
        value *= self.investor.spending.bequest**self.investor.risk_aversion if spending else 1
        for date in self.dates[::-1]:
            if spending:  # by the trapezoid rule
                now, later = (spending(t, self.z[:, None])[:, None] for t in (date, date + self.span))
                kept = (np.exp(-self.span / 2 * (self.chi * s + self.investor.spending.discount)) for s in (now, later))
                value = next(kept) * self.expected(next(kept) * (value + self.span / 2 * later**self.chi))
                value = value + self.span / 2 * now**self.chi
            else:
                value = self.expected(value)
            weights = trade(date, z, w)
            matrix = self.reading(weights)
            read = (matrix.data * value.ravel()[matrix.indices + block * len(self.w)]).reshape(-1, 16).sum(axis=1)
            value = ((1 - np.abs(weights - w) @ cost) ** self.chi * read).reshape(value.shape)
        return self.rate(value, holdings, bool(spending))

    def rate(self, value, holdings, spends=False):
        today = float((self.reading(np.array([holdings])) @ value[len(self.z) // 2])[0])
        horizon, gamma = self.investor.horizon, self.investor.risk_aversion
        if not spends:
            return np.log(today) / self.chi / horizon

        def years(rate):
            speed = (self.investor.spending.discount - self.chi * rate) / gamma
            return -np.expm1(-speed * horizon) / speed + self.investor.spending.bequest * np.exp(-speed * horizon)

        return brentq(lambda rate: years(rate) - today ** (1 / gamma), -0.0201, 0.3)


def period(market, span):
    """The law of (z′, two log excess returns, log growth of cash over L): the mean z·flow + shift, and covariance."""
    index, speed = market.relative_to, market.mean_reversion[0, 0]
    drift, noise = np.zeros((5, 5)), np.zeros((5, 5))
    drift[:3, 0] = -speed, *market.loadings[:, 0]
    drift[:3, 4] = speed * market.factor_mean[0], *(market.excess_return - np.diag(market.covariance) / 2)
    drift[3, 4] = market.cash_rate(np.zeros(1))
    drift[3, 0] = market.cash_rate(np.ones(1)) - drift[3, 4]
    noise[:3, :3] = np.block(
        [[market.factor_covariance, market.cross_covariance.T], [market.cross_covariance, market.covariance]]
    )
    if index:
        drift[3, [0, 4]] -= index.loadings[0], index.growth - index.variance / 2
        noise[3, :3] = noise[:3, 3] = -np.r_[index.factor_covariance, index.asset_covariance]
        noise[3, 3] = index.variance
    both = expm(span * np.block([[-drift, noise], [np.zeros((5, 5)), drift.T]]))
    flow = both[5:, 5:].T
    return flow[:4, 0], flow[:4, 4], (flow @ both[:5, 5:])[:4, :4]
