"""What an evaluation finds. Rates are yearly, and relative to L where the market has one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from scapi.arrays import Array
from scapi.portfolio.evaluation import showing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PERCENTILES = showing.PERCENTILES


@dataclass(frozen=True)
class Interval:
    """A continuous yearly rate, between ends that hold at 99.9%. NaN is unknown, and an infinite end is no bound."""

    estimate: float
    lower: float
    upper: float


UNKNOWN = Interval(math.nan, -math.inf, math.inf)


@dataclass(frozen=True, eq=False, repr=False)
class Appraisal:
    """One policy in one market. All but `wealth` are of the portfolio before any spending."""

    name: str
    certainty_equivalent: Interval
    loss: Interval  # against the optimum, on common paths; it can be negative if the policy breaks the mandate
    target: float  # a return that is compounded once a year
    compound_return: float  # at the mean of log wealth, compounded once a year
    volatility: float
    drawdown: float  # the median of a path's worst fall from a peak, as a share of that peak
    bad_drawdown: float  # its 95th percentile
    shortfall: float  # the chance that wealth compounds at less than the target
    shortfall_size: float  # the mean share of the target's wealth that is then missing
    years: Array  # (dates,), from 0 to the horizon
    wealth: Array  # (dates, PERCENTILES): what 1 grows to, after spending
    weights: dict[str, float]  # today's, by asset; the rest is cash
    breaches: tuple[str, ...]  # a sentence for each limit of the mandate that the policy breaks
    paths: int = 0  # on which the outcomes were simulated
    steps: int = 0  # over the horizon, at each of which the weights were revised

    @property
    def table(self) -> pd.DataFrame:
        """The figures as one labelled row."""
        return Assessment((self,)).table

    def plot(self) -> Figure:
        """A figure of what wealth grows to, against the target, and of today's weights."""
        return Assessment((self,)).plot()

    def __repr__(self) -> str:
        return f"Appraisal({showing.in_brief(self)})"

    def _repr_html_(self) -> str:
        return Assessment((self,))._repr_html_()


@dataclass(frozen=True, eq=False)
class PredictabilityTable:
    """Policies, each valued in markets whose predictors count for more or less. 1 is the run's own market."""

    levels: tuple[float, ...]  # of predictability, rising
    policies: tuple[str, ...]  # those solved at 1, ½ and 0, and then the user's
    certainty_equivalents: tuple[tuple[Interval, ...], ...]  # by policy, then by level
    losses: tuple[tuple[Interval, ...], ...]  # against the optimum of each market
    breaks_mandate: tuple[bool, ...]

    @property
    def worst_losses(self) -> tuple[float, ...]:
        """Each policy's largest estimated loss. It is infinite where one is unknown."""
        losses = np.array([[loss.estimate for loss in row] for row in self.losses])
        return tuple(np.where(np.isnan(losses), np.inf, losses).max(axis=1).tolist())

    @property
    def safest(self) -> str | None:
        """Of the policies that keep the mandate, the one whose worst loss is least. None if no such loss is known."""
        rows = zip(self.worst_losses, self.policies, self.breaks_mandate, strict=True)
        known = [(loss, name) for loss, name, breaks in rows if not breaks and math.isfinite(loss)]
        return min(known, key=lambda row: row[0])[1] if known else None


@dataclass(frozen=True, eq=False)
class EstimationRisk:
    """What a bootstrap of the history says of the errors in the market's parameters."""

    asked: int  # draws, of which some may have failed
    assets: tuple[str, ...]
    weights: Array  # (solved draws, assets): today's
    optimism: Array  # (solved draws,): of the certainty equivalent; NaN where it could not be valued
    expected: float  # the certainty equivalent to expect once the optimism of fitting is taken off; NaN if unknown
    standard_error: float  # of `expected`, from the number of draws alone

    def ranges(self) -> dict[str, tuple[float, float]]:
        """The 5th and 95th percentiles of each asset's weight."""
        low, high = np.percentile(self.weights, [5, 95], axis=0).tolist()
        return dict(zip(self.assets, zip(low, high, strict=True), strict=True))

    def cash_range(self) -> tuple[float, float]:
        low, high = np.percentile(1 - self.weights.sum(axis=1), [5, 95]).tolist()
        return low, high


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """What a committee asks of a solved policy: how it compares, and what happens if the model is wrong."""

    policies: tuple[Appraisal, ...]  # the solved policy, and then those of the `evaluation:` block
    useless: Interval | None = None  # the solved policy's rate if the predictors are useless; None without factors
    predictability: PredictabilityTable | None = None  # with factors and an `evaluation:` block
    estimation: EstimationRisk | None = None  # with a bootstrap
    design: dict[str, Any] | None = None  # the `evaluation:` block that a run's assessment answers

    def __getitem__(self, name: str) -> Appraisal:
        return {each.name: each for each in self.policies}[name]

    def __iter__(self) -> Iterator[Appraisal]:
        return iter(self.policies)

    @property
    def table(self) -> pd.DataFrame:
        """A row of figures for each policy."""
        import pandas as pd

        return pd.DataFrame(map(showing.figures_of, self), pd.Index([each.name for each in self], name="policy"))

    def plot(self) -> Figure:
        """A figure of what each policy's wealth grows to, against the target, and of today's weights."""
        return showing.draw_policies(self.policies)

    def __repr__(self) -> str:
        return "Assessment(" + ";\n           ".join(map(showing.in_brief, self)) + ")"

    def _repr_html_(self) -> str:
        return showing.as_html(self)
