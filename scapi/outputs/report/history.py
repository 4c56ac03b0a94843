"""The factors in the model beside the factors in the history: a table, and marks for the charts against a factor."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from scapi.charts import drawing
from scapi.charts.drawing import Key
from scapi.portfolio.analysis.reach import Reach
from scapi.portfolio.result import Result
from scapi.problem import Problem
from scapi.problem.provenance import FactorHistory

SPREAD_KEYS = (Key("in the data", drawing.INK), Key("in the model's long run", drawing.MYOPIC))
STRIP = 0.13  # of a chart's range, added under it for the marks
WIDER = 1.25  # the ratio of the spreads that is worth a remark


@dataclass(frozen=True)
class FactorToday:
    """Where a factor stands today, and how widely it moves in the model and moved in the history."""

    name: str
    today: float
    mean: float  # in the model's long run
    spread: float
    history: FactorHistory | None
    outside: float  # the share of the plan's time beyond the history's range

    @property
    def deviations(self) -> float:
        return (self.today - self.mean) / self.spread

    @property
    def place(self) -> str:
        """Today's place in the history, in words. It is empty if no history is recorded."""
        if self.history is None:
            return ""
        rank, (least, most) = self.history.rank(self.today), self.history.percentiles[[0, -1]]
        if not least <= self.today <= most:
            return f"{'lower' if self.today < least else 'higher'} than at any time in the data"
        return f"{'lower' if rank < 0.5 else 'higher'} than in {min(max(rank, 1 - rank), 0.99):.0%} of the data"

    @property
    def widening(self) -> float:
        """The model's long-run spread over the history's. It is NaN if the history has none."""
        return self.spread / self.history.spread if self.history and self.history.spread else math.nan

    @property
    def is_wider(self) -> bool:
        return self.widening > WIDER


def histories(problem: Problem) -> dict[int, FactorHistory]:
    """The recorded histories, by the factor's number."""
    recorded = problem.provenance.factors if problem.provenance else {}
    return {factor: recorded[name] for factor, name in enumerate(problem.market.factors) if name in recorded}


def standings(result: Result) -> list[FactorToday]:
    problem, past = result.problem, histories(result.problem)
    return [
        FactorToday(
            name,
            float(problem.start[factor]),
            *_long_run(problem, factor),
            past.get(factor),
            Reach.of(result.policy.model, factor).share_outside(past[factor]) if factor in past else math.nan,
        )
        for factor, name in enumerate(problem.market.factors)
    ]


def factors(result: Result) -> dict[str, Any] | None:
    found = standings(result)
    return {"standings": found, "has_history": any(each.history for each in found)} if found else None


def mark_spreads(axes: Axes, problem: Problem, factor: int) -> None:
    """Under a finished chart against a factor, draw its mean ± its spread in the history and in the model."""
    if (past := histories(problem).get(factor)) is None:
        return
    (low, high), ends = axes.get_ylim(), axes.get_xlim()
    strip, slack = STRIP * (high - low), 1e-9 * (high - low)
    axes.set_yticks([tick for tick in axes.get_yticks() if low - slack <= tick <= high + slack])
    laws = (past.mean, past.spread), _long_run(problem, factor)
    for (mean, spread), key, level in zip(laws, SPREAD_KEYS, low - strip * np.array([0.33, 0.7]), strict=True):
        axes.plot([mean - spread, mean + spread], [level] * 2, color=key.colour, linewidth=2, solid_capstyle="butt")
        axes.plot(mean, level, "o", color=key.colour, markersize=4)
        for end, arrow, runs_on in (ends[0], "<", mean - spread < ends[0]), (ends[1], ">", mean + spread > ends[1]):
            if runs_on:
                axes.plot(end, level, arrow, color=key.colour, markersize=5, clip_on=False)
    axes.set(xlim=ends, ylim=(low - strip, high))
    drawing.linear_ticks(axes.xaxis, 7)


def _long_run(problem: Problem, factor: int) -> tuple[float, float]:
    """The factor's mean and standard deviation in the model's stationary law."""
    market = problem.market
    return float(market.factor_mean[factor]), float(np.sqrt(market.stationary_covariance[factor, factor]))
