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
from scipy.special import log_ndtr, ndtr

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
FEWEST_PATHS, ENOUGH_PATHS, MOST_STEPS = 256, 1024, 6000
LARGEST_LOG = 700.0


class WealthSample(NamedTuple):
    """Paths of one policy. All but `wealth` are before spending."""

    trend: Array  # (paths,): the sum of the expected changes of log wealth
    mean: Array  # (paths,): of final log wealth, given the factors' path
    variance: Array  # (paths,): likewise
    risk: Array  # (paths,): the sum of the variances of its changes
    drawdown: Array  # (paths,): the worst fall of log wealth from a peak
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
        affordable = effort.work / float(np.mean([step_work(model, each.rule) for each in policies])) / 2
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
    wealth = np.percentile(np.exp(np.minimum(sample.wealth, LARGEST_LOG)), PERCENTILES, axis=0).T
    return {
        "target": target,
        "compound_return": float(np.expm1(sample.trend.mean() / horizon)),
        "volatility": math.sqrt(max(sample.risk.mean(), 0) / horizon),
        "drawdown": float(drawdown),
        "bad_drawdown": float(bad_drawdown),
        "shortfall": chance,
        "shortfall_size": 1 - left / chance if chance else 0.0,
        "years": np.linspace(0, horizon, DATES + 1),
        "wealth": np.vstack([np.ones(len(PERCENTILES)), wealth]),
    }
