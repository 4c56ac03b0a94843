"""Which limits bind and what they cost. Arrays are (2, assets + rows), indexed as in `multipliers`.

A price is the yearly certainty-equivalent rate gained for each unit by which that limit alone is loosened.
"""

import math
from dataclasses import dataclass

import numpy as np

from scapi.adjoints.model import Model
from scapi.analysis.effort import greedy, sample_size
from scapi.analysis.factors import Transition, likely_states, mirrored_normals
from scapi.analysis.multipliers import binding, shadow_prices
from scapi.arrays import Array, Flags
from scapi.errors import ScapiError
from scapi.iteration.policy import Policy
from scapi.iteration.safeguards import fewest_steps
from scapi.shards.valuation import Valued

STREAM = 102  # apart from the solver's own random streams
SECONDS = 0.1
FEWEST_STEPS, FEWEST_PAIRS = 24, 8
DATES = 4  # at which each path is priced
FARTHEST = 1e3  # stationary standard deviations


@dataclass(frozen=True)
class PlanPrices:
    mean: Array
    standard_error: Array


def limits_today(policy: Policy) -> tuple[Flags, Array]:
    """Whether each limit binds now, and its price for as long as the state stays as it is."""
    model, x = policy.model, policy.model.start[None]
    field = policy.field.at_time(0.0, x)
    weights = greedy(model, x, field)
    return binding(model.limits, weights)[0], _prices(model, x, field, weights)[0]


def binding_shares(policy: Policy) -> Array:
    """The expected share of the plan's time for which each limit binds, under the physical law."""
    count = 2 ** int(math.log2(sample_size(policy, 1, SECONDS, fewest=64, most=4096)))
    times, states = likely_states(policy.model, policy.horizon, count, dates=32)
    return binding(policy.model.limits, policy(times, states)).mean(axis=0)


def affordable_plan_prices(policy: Policy, seed: int) -> PlanPrices:
    steps = max(2 * fewest_steps(policy.model, Valued(policy.field), seed), FEWEST_STEPS)
    return plan_prices(policy, seed, 2 * sample_size(policy, 4 * steps, 2 * SECONDS, fewest=16, most=256), steps)


def plan_prices(policy: Policy, seed: int, paths: int, steps: int) -> PlanPrices:
    """The derivative of the whole plan's rate, for a limit loosened at all times.

    By the envelope theorem it is the mean price over time, with each path weighted by its utility. Under that
    weighting the factors gain the drift χCᵀu + χQG, which Heun's rule adds to their exact transition.
    """
    model, random = policy.model, np.random.default_rng([STREAM, seed])
    span, count = model.horizon / steps, model.factors
    transition = Transition.over(model, span)
    response = span * transition.mean[:, count:]  # of the next state to a constant drift

    def visit(step: int, x: Array) -> tuple[Array, Array, Array]:
        if not np.abs(x).max() < FARTHEST:
            raise ScapiError("the policy is too far from the optimum for its paths to be followed")
        field = policy.field.at_time(step * span, x)
        weights = greedy(model, x, field)
        drift = model.chi * (weights @ model.linear[1 + count :].T + field @ model.factor_covariance)
        return field, weights, drift @ response

    # Rounding evenly spread times to the grid gives its points the trapezoid rule's weights.
    spread = (np.arange(DATES) + (np.arange(paths)[:, None] // 2 + 0.5) / (paths // 2)) / DATES
    dates = np.rint(steps * spread)
    x, owners, kept = np.tile(model.start, (paths, 1)), [], []
    for step in range(steps + 1):
        field, weights, push = visit(step, x)
        owners.append(chosen := np.nonzero(dates == step)[0])
        kept.append((x[chosen], field[chosen], weights[chosen]))
        if step < steps:
            unguided, _ = transition.step(x, mirrored_normals(random, paths, 2 * count))
            x = unguided + (push + visit(step + 1, unguided + push)[2]) / 2
    by_path = np.argsort(np.concatenate(owners))
    visits = [np.vstack(part)[by_path].reshape(paths // 2, 2 * DATES, -1) for part in zip(*kept, strict=True)]
    return _mean_prices(model, *visits)


def _mean_prices(model: Model, x: Array, field: Array, weights: Array) -> PlanPrices:
    """Each is (pairs of paths, visits, ...). Where many limits coincide pricing is slow, and fewer pairs are used."""
    prices = _prices(model, *(part.reshape(-1, part.shape[2]) for part in (x, field, weights)))
    if np.isnan(prices).any() and len(x) >= 2 * FEWEST_PAIRS:
        return _mean_prices(model, x[::2], field[::2], weights[::2])
    pairs = prices.reshape(*x.shape[:2], *prices.shape[1:]).mean(axis=1)
    return PlanPrices(pairs.mean(axis=0), pairs.std(axis=0, ddof=1) / math.sqrt(len(pairs)))


def _prices(model: Model, x: Array, field: Array, weights: Array) -> Array:
    return shadow_prices(model.limits, weights, model.gradient(x, model.chi * field, weights))
