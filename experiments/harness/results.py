"""A study's outcomes, with means over seeds and paired ratios."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from experiments.declaring import Curve, Study
from experiments.harness.trials import Outcome, Trial

LEVEL = 0.95


class Interval(NamedTuple):
    """Student's t. With one value the ends are NaN, and with none so is the mean."""

    mean: float
    lower: float
    upper: float
    seeds: int

    @classmethod
    def of(cls, values: Sequence[float]) -> "Interval":
        mean, count = float(np.mean(values)) if values else math.nan, len(values)
        half = float(stats.t.ppf((1 + LEVEL) / 2, count - 1) * stats.sem(values)) if count > 1 else math.nan
        return cls(mean, mean - half, mean + half, count)


class Ratio(NamedTuple):
    """The geometric mean of the ratios on common seeds."""

    interval: Interval
    wins: int  # the seeds on which the arm is the lower
    path_steps: float  # the arm's over the baseline's


@dataclass(frozen=True)
class Results:
    study: Study
    trials: Sequence[tuple[Trial, Outcome]]

    @property
    def failures(self) -> list[tuple[Trial, Outcome]]:
        return [(trial, outcome) for trial, outcome in self.trials if outcome.status == "failed"]

    def done(self, arm: str) -> dict[int | None, Outcome]:
        """By seed."""
        return {trial.seed: each for trial, each in self.trials if trial.arm.name == arm and each.status == "done"}

    def values(self, arm: str, measure: str) -> dict[int | None, float]:
        """By seed, where there is a finite one."""
        found = {seed: outcome.measures.get(measure, math.nan) for seed, outcome in self.done(arm).items()}
        return {seed: value for seed, value in found.items() if math.isfinite(value)}

    def interval(self, arm: str, measure: str) -> Interval:
        return Interval.of(list(self.values(arm, measure).values()))

    def curves(self, arm: str, name: str) -> list[Curve]:
        return [outcome.curves[name] for outcome in self.done(arm).values() if name in outcome.curves]

    def path_steps(self, arm: str) -> float:
        return Interval.of([outcome.path_steps for outcome in self.done(arm).values()]).mean

    def ratio(self, arm: str, baseline: str, measure: str) -> Ratio:
        """An exact baseline pairs with every seed. A pair with a zero has no ratio, but can win."""
        ours, theirs = self.values(arm, measure), self.values(baseline, measure)
        pairs = [(value, theirs[key]) for seed, value in ours.items() for key in {seed, None} if key in theirs]
        logs = Interval.of([math.log(first / second) for first, second in pairs if first > 0 and second > 0])
        spent = self.path_steps(arm) / (self.path_steps(baseline) or math.nan)
        mean, lower, upper = np.exp(logs[:3]).tolist()
        return Ratio(Interval(mean, lower, upper, len(pairs)), sum(first < second for first, second in pairs), spent)
