"""What a policy's wealth does under the market's own law: its return, risk, drawdown and shortfall.

The weights are revised at each step and kept until the next, and the factors take their exact steps. A portfolio's
shock is its regression on the factors' shocks, plus a normal rest. Given the factors' path, final wealth is therefore
lognormal, and the shortfall is averaged in closed form.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from scapi.arrays import Array
from scapi.loop.jobs import Runner
from scapi.loop.streams import Purpose, stream
from scapi.numerics.arithmetic import ceil_divide
from scapi.portfolio.analysis.sampling import Transition, mirrored_normals
from scapi.portfolio.assessment import PERCENTILES
from scapi.portfolio.dynamics import row_products
from scapi.portfolio.evaluation.paths import Guided
from scapi.portfolio.evaluation.rules import FunctionRule
from scapi.portfolio.evaluation.valuing import Effort, step_work

SHARD_PATHS = 2048
DATES = 20  # after today, at which wealth is kept
STEPS_A_YEAR, STEPS_A_REVERSION = 12, 8
FEWEST_PATHS, ENOUGH_PATHS, MOST_STEPS = 256, 2048, 6000
LEAST_WORK = 0.3  # for each policy, in about seconds of one core
LARGEST_LOG = 700.0
OVERSHOOT = 0.5826  # −ζ(½)/√(2π): how far a Brownian motion's peak lies above its steps', in spreads of one step
NEIGHBOURS = np.linspace(-0.25, 0.25, 21)  # the normal scores around a percentile's own, over which it is averaged


class WealthSample(NamedTuple):
    """Paths of one policy. All but `wealth` are before spending."""

    trend: Array  # (paths,): the sum of the expected changes of log wealth
    mean: Array  # (paths,): of final log wealth, given the factors' path
    variance: Array  # (paths,): likewise
    risk: Array  # (paths,): the sum of the variances of its changes
    drawdown: Array  # (paths,): the worst fall of log wealth from a peak, seen at least monthly
    wealth: Array  # (paths, DATES): its logarithm
    extremes: Array  # (2 shards, assets + rows + norms): the least and the greatest of each thing that is limited


@dataclass(frozen=True)
class Simulating:
    """The job that simulates wealth. A shard is some paths of one policy, and all policies meet the same noise."""

    policies: tuple[Guided, ...]
    paths: int
    steps: int  # a multiple of DATES
    seed: int

    @classmethod
    def within(cls, policies: Sequence[Guided], seed: int, effort: Effort) -> Simulating:
        """Monthly steps, or finer ones for fast factors, as far as the work allows."""
        model = policies[0].model
        work = max(effort.work / 2, LEAST_WORK)
        affordable = work / float(np.mean([step_work(model, each.rule) for each in policies]))
        wanted = model.horizon * max(STEPS_A_YEAR, STEPS_A_REVERSION * model.speed)
        steps = DATES * math.ceil(max(min(wanted, affordable / ENOUGH_PATHS, MOST_STEPS), 1) / DATES)
        return cls(tuple(policies), int(np.clip(affordable / steps, FEWEST_PATHS, effort.paths)) // 2 * 2, steps, seed)

    @property
    def path_steps(self) -> int:
        return self.paths * self.steps * len(self.policies)

    @property
    def runs_users_code(self) -> bool:
        return any(isinstance(each.rule, FunctionRule) for each in self.policies)

    def __len__(self) -> int:
        return len(self.policies) * ceil_divide(self.paths, SHARD_PATHS)

    def samples(self, runner: Runner) -> list[WealthSample]:
        """Each policy's paths."""
        shards, count = list(runner.map(self)), len(self.policies)
        return [WealthSample(*map(np.concatenate, zip(*shards[place::count], strict=True))) for place in range(count)]

    @np.errstate(all="ignore")
    def run(self, index: int, backend: Any) -> WealthSample:
        block, place = divmod(index, len(self.policies))
        guided, random = self.policies[place], stream(self.seed, Purpose.OUTCOMES, block)
        model, paths = guided.model, min(SHARD_PATHS, self.paths - block * SHARD_PATHS)
        times, span, liability = (
            np.linspace(0, model.horizon, self.steps + 1),
            model.horizon / self.steps,
            model.liability,
        )
        transition, coloring = Transition.over(model, span), np.linalg.inv(model.whitening).T
        x, wealth = np.tile(model.start, (paths, 1)), []
        extremes: list[Array] = []
        trend, mean, variance, risk, drawdown, grown, peak, kept = np.zeros((8, paths))
        for step, time in enumerate(times[:-1].tolist()):
            z = model.factor_mean + x @ coloring
            weights = guided.rule.weights(time + span / 2, z)  # the middle of the step suits weights that glide
            held, normals = model.exposures(weights), mirrored_normals(random, paths, 2 * model.factors + 1)
            after, average = transition.step(x, normals[:, 1:])
            shared = held.cross - liability.factors
            betas = shared @ model.factor_precision
            whole = 2 * held.risk / model.risk_aversion - 2 * weights @ liability.assets + liability.variance
            rest = span * np.maximum(whole - row_products(betas, shared), 0)
            expected = span * (model.growth(average, held) - model.chi * whole / 2)
            spanned = expected + row_products(betas, after - x + span * average @ model.mean_reversion.T)
            trend, mean, variance, risk = trend + expected, mean + spanned, variance + rest, risk + span * whole
            grown = grown + spanned + np.sqrt(rest) * normals[:, 0]
            peak = np.maximum(peak, grown)
            drawdown = np.maximum(drawdown, peak - grown)
            kept, x = kept + model.log_kept(time, times[step + 1], guided.spending(time, x, z)), after
            wealth += [grown + kept] * ((step + 1) % (self.steps // DATES) == 0)
            limited = model.limits.levels(weights)
            extremes = [
                np.min([*extremes, limited.min(axis=0)], axis=0),
                np.max([*extremes, limited.max(axis=0)], axis=0),
            ]
        # Steps longer than a month miss a part of both the peak and the trough.
        unseen = OVERSHOOT * max(math.sqrt(span) - math.sqrt(1 / STEPS_A_YEAR), 0)
        drawdown = drawdown + 2 * unseen * np.sqrt(np.maximum(risk, 0) / model.horizon) * (drawdown > 0)
        return WealthSample(trend, mean, variance, risk, drawdown, np.transpose(wealth), np.array(extremes))


@np.errstate(all="ignore")
def summarize(sample: WealthSample, horizon: float, target: float) -> dict[str, Any]:
    """The fields of an `Appraisal` that come from a sample."""
    hurdle, spread = horizon * math.log1p(target), np.sqrt(np.maximum(sample.variance, 1e-300))
    # Rounding must not turn a riskless return that just meets the target into a shortfall.
    short = (hurdle - 1e-12 - sample.mean) / spread
    chance = float(ndtr(short).mean())
    left = float(np.exp(sample.mean - hurdle + sample.variance / 2 + log_ndtr(short - spread)).mean())
    drawdown, bad_drawdown = -np.expm1(-np.percentile(sample.drawdown, [50, 95]))
    return {
        "target": target,
        "compound_return": float(np.expm1(sample.trend.mean() / horizon)),
        "volatility": math.sqrt(max(sample.risk.mean(), 0) / horizon),
        "drawdown": float(drawdown),
        "bad_drawdown": float(bad_drawdown),
        "shortfall": chance,
        "shortfall_size": 1 - left / chance if chance else 0.0,
        "years": np.linspace(0, horizon, DATES + 1),
        "wealth": np.vstack([np.ones(len(PERCENTILES)), _percentiles(sample.wealth)]),
    }


def _percentiles(log_wealth: Array) -> Array:
    """The percentiles of wealth, (dates, PERCENTILES), from its logarithm (paths, dates).

    Each is a geometric mean of its neighbours, so that it does not jump from path to path. The neighbours lie evenly
    in normal scores, which leaves a lognormal law's percentiles as they are.
    """
    levels = ndtr(ndtri(np.divide(PERCENTILES, 100))[:, None] + NEIGHBOURS)
    near = np.quantile(np.exp(np.minimum(log_wealth, LARGEST_LOG)), levels, axis=0)
    return np.asarray(np.exp(np.log(near).mean(axis=1)).T)
