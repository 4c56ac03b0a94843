"""Wealth under the physical law, for the policy and the myopic policy on common noise."""

from dataclasses import dataclass
from operator import methodcaller

import numpy as np

from scapi.arrays import Array
from scapi.portfolio.analysis.sampling import Transition, mirrored_normals, sample_size, solves_within
from scapi.portfolio.policy import Policy

STREAM = 101  # apart from the solver's own random streams
SECONDS = 0.5
FEWEST_PATHS, USUAL_PATHS, MOST_PATHS = 200, 1000, 4000
STEPS = (120, 60, 40, 20, 12)
MERTON_STEPS = 40  # only to draw by: constant weights are exact on any grid


@dataclass(frozen=True)
class Wealth:
    """The logarithm of wealth, which starts at 1, after spending and relative to L if there is one.

    Paths 2k and 2k + 1 are an antithetic pair. Where all is spent by the horizon, the times end one step before it.
    """

    times: Array  # (steps + 1,)
    policy: Array  # (steps + 1, paths)
    myopic: Array  # which spends by the same rule
    spending: Array  # (steps + 1, paths): the yearly share of wealth


def affordable_wealth(policy: Policy, seed: int) -> Wealth:
    """Simulated wealth, with as many paths and steps as about half a second allows."""
    if not policy.factors:
        return simulate_wealth(policy, seed, MOST_PATHS, MERTON_STEPS)
    room = solves_within(policy, SECONDS) // (2 * USUAL_PATHS)
    steps = next((steps for steps in STEPS if steps <= room), STEPS[-1])
    paths = sample_size(policy, 2 * steps, SECONDS, FEWEST_PATHS, MOST_PATHS)
    return simulate_wealth(policy, seed, paths // 100 * 100, steps)


def simulate_wealth(policy: Policy, seed: int, paths: int, steps: int) -> Wealth:
    """Wealth when both policies choose their weights at each step and keep them until the next. That law is exact.

    A portfolio's shock is its regression on the factors' shocks, plus a rest that is independent of the factors.
    """
    model, random = policy.model, np.random.default_rng([STREAM, seed])
    span, count = model.horizon / steps, model.factors
    times, transition = np.linspace(0, model.horizon, steps + 1), Transition.over(model, span)
    covariance = model.curvature / model.risk_aversion
    liability, spending = model.liability, np.zeros((steps + 1, paths))

    x, logs = np.tile(model.start, (paths, 1)), np.zeros((2, steps + 1, paths))
    for step, time in enumerate(times[:-1]):
        distinct = x if count else x[:1]  # without factors all paths hold the same
        own = policy.weights_at(distinct, methodcaller("at_time", time, distinct))
        held = np.array([own, model.best_weights(distinct, np.zeros_like(distinct))])
        normals = mirrored_normals(random, paths, 2 * count + 2)
        after, mean = transition.step(x, normals[:, 2:])
        shocks = after - x + span * mean @ model.mean_reversion.T

        exposures = (held @ model.cross.T - liability.factors) @ model.factor_precision
        shared = held @ liability.assets
        products = np.einsum("apn,bpn->abp", held @ covariance, held) - shared - shared[:, None] + liability.variance
        rest = products - np.einsum("apf,bpf->abp", exposures @ model.factor_covariance, exposures)
        certain = np.array([model.growth(mean, model.exposures(weights)) for weights in held])
        growth = certain - model.chi * np.diagonal(products).T / 2  # of log wealth, which pays half the variance
        noise = np.sum(exposures * shocks, axis=2) + np.sqrt(span) * _correlated(rest, normals[:, :2])
        spending[step] = model.spending(np.full(paths, time), x, policy.field)
        kept = model.log_kept(time, times[step + 1], spending[step])
        logs[:, step + 1], x = logs[:, step] + span * growth + noise + kept, after
    spending[-1] = model.spending(np.full(paths, model.horizon), x, policy.field)
    shown = slice(steps + 1 if np.isfinite(spending[-1]).all() else steps)
    return Wealth(times[shown], logs[0, shown], logs[1, shown], spending[shown])


def _correlated(covariance: Array, normals: Array) -> Array:
    """Two draws a path, (2, paths), from covariance (2, 2, paths), which may be singular, and normals (paths, 2)."""
    first = np.sqrt(np.maximum(covariance[0, 0], 0))
    most = np.sqrt(np.maximum(covariance[1, 1], 0))
    shared = np.clip(np.divide(covariance[0, 1], first, out=np.zeros_like(first), where=first > 0), -most, most)
    own = np.sqrt(np.maximum(most**2 - shared**2, 0))
    return np.array([first * normals[:, 0], shared * normals[:, 0] + own * normals[:, 1]])
