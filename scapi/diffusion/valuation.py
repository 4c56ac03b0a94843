"""A rule's expected reward from the start, and the comparison of two rules on common noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from scapi.arrays import Array
from scapi.diffusion.budget import effort, node_counts
from scapi.diffusion.dynamics import subdivided
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.paths.rollouts import TOLERATED, FaultKind, RolloutJob, describe_faults
from scapi.diffusion.result import Value
from scapi.diffusion.rules.greedy import GreedyRule
from scapi.loop.jobs import Runner
from scapi.loop.streams import Purpose
from scapi.numerics.arithmetic import richardson

SCORE = 3.3  # standard errors: one-sided, beyond 99.9% with a few hundred pairs
VALUE_PATH_STEPS, FEWEST_PATHS, MOST_PATHS, SHARD_PATHS = 500_000, 64, 4096, 1024
REFINEMENT, FEWEST_STEPS = 3, 24  # of the value's coarse grid, beside the iterates'
FAR_BELOW = 2  # widths of a rival's interval, by which a lower end shows that some paths end in disaster
NEGLIGIBLE, ROUNDING = 0.05, 1e-9  # losses, as shares of that width and of the value


@dataclass(frozen=True)
class ValuedRule:
    """A rule with its simulated payoffs, and the faults that its paths met."""

    rule: GreedyRule
    payoffs: Array  # (2, antithetic pairs): on the fine grid and on the coarse one; NaN if they are not the model's
    faults: tuple[str, ...]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, problem: Diffusion, job: RolloutJob, runner: Runner) -> Self:
        shards, found = [], []
        for grids in runner.map(job):
            shards.append([paths.payoffs.reshape(-1, 2).mean(axis=1) for paths in grids])
            found.append(grids[0].faults)
        payoffs = np.hstack(shards)
        if np.hstack([batch.flags[FaultKind.LEFT_DOMAIN] for batch in found]).mean() > TOLERATED:
            payoffs[:] = np.nan  # those paths were held at the edge
        return cls(job.rule, payoffs, describe_faults(problem, found))

    @property
    def value(self) -> Value:
        return _extrapolated(self.payoffs)

    @np.errstate(all="ignore")
    def is_clearly_worse_than(self, rival: ValuedRule) -> bool:
        """Whether the rival is to be preferred. On common noise their difference is far sharper than either value."""
        ours, theirs = self.value, rival.value
        if not math.isfinite(theirs.estimate):
            return False
        width, loss = theirs.upper - theirs.lower, _extrapolated(rival.payoffs - self.payoffs)
        is_wild = ours.lower < theirs.lower - FAR_BELOW * width
        return is_wild or loss.lower > NEGLIGIBLE * width + ROUNDING * abs(theirs.estimate)


def valuation_job(problem: Diffusion, rule: GreedyRule, knots: Array, speeds: Array) -> RolloutJob:
    """The job that values a rule on two grids. speeds: of the fastest motion between each two knots."""
    settings, counts = problem.solver, node_counts(problem, knots, speeds)
    room = VALUE_PATH_STEPS / effort(problem) / 3
    finer = min(max(REFINEMENT, FEWEST_STEPS / counts.sum()), max(room / (FEWEST_PATHS * counts.sum()), 1))
    times = subdivided(knots, np.ceil(finer * counts).astype(int))
    paths = settings.certificate_paths or min(max(int(room / len(times)), FEWEST_PATHS), MOST_PATHS)
    shard = max(min(SHARD_PATHS, paths // 2, int(2**22 / (len(times) * problem.noises))) // 2, 1) * 2
    paths = shard * max(paths // shard, 1) if not settings.certificate_paths else paths // 2 * 2
    return RolloutJob(rule, times, paths, shard, settings.seed, Purpose.CERTIFICATE, coupled=True)


@np.errstate(all="ignore")
def mean_value(samples: Array, grid_error: float = 0.0) -> Value:
    """The mean of independent samples, with ends that allow for their noise and for this error of the time grid."""
    mean, allowance = samples.mean(), SCORE * samples.std(ddof=1) / math.sqrt(len(samples)) + abs(grid_error)
    if not math.isfinite(mean + allowance):
        return Value(math.nan, -math.inf, math.inf)
    return Value(*(float(mean + side * allowance) for side in (0, -1, 1)))


@np.errstate(all="ignore")
def _extrapolated(payoffs: Array) -> Value:
    fine, coarse = payoffs
    return mean_value(richardson(fine, coarse, order=1), np.mean(fine - coarse))
