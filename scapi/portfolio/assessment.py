"""What an evaluation finds, and the tables of text in which the terminal and a notebook show it.

Rates are yearly, and relative to L where the market has one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from scapi.arrays import Array
from scapi.charts.notebook import html_view, percentage
from scapi.problem.messages import shown, suggestion

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PERCENTILES = (5, 25, 50, 75, 95)  # of wealth
ENDS = ("estimate", "lower", "upper")
OUTCOMES = ("target", "compound_return", "volatility", "drawdown", "bad_drawdown", "shortfall", "shortfall_size")
FLAG = " (!)"  # after the name of a policy that breaks the mandate
LEVELS = {0.0: "0", 0.5: "½", 1.0: "1"}

UNITS = (
    "Certainty equivalents and losses are continuous yearly rates, with intervals at 99.9%. "
    "The return and the target compound once a year."
)

Rows = list[list[str]]  # the first is the heading, and each begins with its label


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
        return f"Appraisal({_in_brief(self)})"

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
        by_name = {each.name: each for each in self.policies}
        if name not in by_name:
            raise KeyError(f"There is no policy {shown(name)}. {suggestion(str(name), by_name, 'policies')}")
        return by_name[name]

    def __contains__(self, name: object) -> bool:
        return any(name is each or name == each.name for each in self.policies)

    def __len__(self) -> int:
        return len(self.policies)

    def __iter__(self) -> Iterator[Appraisal]:
        return iter(self.policies)

    @property
    def table(self) -> pd.DataFrame:
        """A row of figures for each policy."""
        import pandas as pd

        return pd.DataFrame(map(figures_of, self), pd.Index([each.name for each in self], name="policy"))

    def plot(self) -> Figure:
        """A figure of what each policy's wealth grows to, against the target, and of today's weights."""
        from scapi.charts.growth import draw_policies

        first, wealth = self.policies[0], {each.name: each.wealth for each in self}
        weights = np.array([list(each.weights.values()) for each in self])
        return draw_policies(first.years, wealth, first.target, list(first.weights), weights)

    def __repr__(self) -> str:
        return "Assessment(" + ";\n           ".join(map(_in_brief, self)) + ")"

    def _repr_html_(self) -> str:
        return _as_html(self)


def figures_of(appraisal: Appraisal) -> dict[str, Any]:
    """One policy's figures, by their names in `table`, evaluation.csv and MLflow."""
    rates = {
        name if end == "estimate" else f"{name}_{end}": getattr(getattr(appraisal, name), end)
        for name in ("certainty_equivalent", "loss")
        for end in ENDS
    }
    wealth = {f"wealth_{level}": each for level, each in zip(PERCENTILES, appraisal.wealth[-1].tolist(), strict=True)}
    outcomes = {name: getattr(appraisal, name) for name in OUTCOMES}
    return rates | outcomes | wealth | {"breaks_mandate": bool(appraisal.breaches)}


def _in_brief(appraisal: Appraisal) -> str:
    return (
        f"{shown(appraisal.name)}: certainty equivalent {rate_text(appraisal.certainty_equivalent)} a year, "
        f"loss {points_text(appraisal.loss.estimate)}, chance of a shortfall {_chance(appraisal.shortfall)}"
        + ", breaks the mandate"
        * bool(appraisal.breaches)
    )


def rate_text(rate: Interval) -> str:
    """A rate, with the distance to its farther end rounded up."""
    if not math.isfinite(rate.estimate):
        return "unknown"
    error = max(rate.estimate - rate.lower, rate.upper - rate.estimate)
    if not error < 1:
        return f"{percentage(rate.estimate)} (no bound)"
    return f"{percentage(rate.estimate, 3)} ± {math.ceil(1e5 * error + 0.5) / 1000:.3f}"  # with its own rounding


def value_rows(policies: Sequence[Appraisal]) -> Rows:
    heading = ["policy", "certainty equivalent", "loss", "return", "volatility", "drawdown", "(1 in 20)"]
    return [heading] + [
        [
            each.name + FLAG * bool(each.breaches),
            rate_text(each.certainty_equivalent),
            points_text(each.loss.estimate),
            *(percentage(share, 1) for share in (each.compound_return, each.volatility)),
            *(percentage(share, 0) for share in (each.drawdown, each.bad_drawdown)),
        ]
        for each in policies
    ]


def wealth_rows(policies: Sequence[Appraisal]) -> Rows:
    heading = ["policy", "chance of a shortfall", "its mean size", *(f"{level}%" for level in PERCENTILES)]
    return [heading] + [
        [
            each.name + FLAG * bool(each.breaches),
            _chance(each.shortfall),
            percentage(each.shortfall_size, 0),
            *(f"{wealth:,.2f}" if wealth < 1e6 else f"{wealth:.1e}" for wealth in each.wealth[-1]),
        ]
        for each in policies
    ]


def wealth_heading(appraisal: Appraisal) -> str:
    target, years = f"{100 * appraisal.target:.4g}%", f"{appraisal.years[-1]:g}"
    return f"Against a target of {target} a year, and percentiles of what 1 grows to by year {years}"


def predictability_rows(table: PredictabilityTable) -> Rows:
    rows = zip(table.policies, table.certainty_equivalents, table.worst_losses, table.breaks_mandate, strict=True)
    return [["policy", *(f"at {LEVELS[level]}" for level in table.levels), "worst loss"]] + [
        [name + FLAG * breaks, *(percentage(rate.estimate) for rate in rates), points_text(worst)]
        for name, rates, worst, breaks in rows
    ]


def breach_lines(policies: Sequence[Appraisal]) -> list[str]:
    return [f"(!) {each.name} breaks the mandate: {' '.join(each.breaches)}" for each in policies if each.breaches]


def _as_html(assessment: Assessment) -> str:
    import pandas as pd

    policies, facts = assessment.policies, {}
    tables = {"Value and risk": value_rows(policies), wealth_heading(policies[0]): wealth_rows(policies)}
    if table := assessment.predictability:
        tables["Certainty equivalents by predictability, where 1 is the model's"] = predictability_rows(table)
        facts["Least worst loss"] = table.safest or "unknown"
    if assessment.useless:
        facts["If the predictors are useless"] = f"{rate_text(assessment.useless)} a year"
    if assessment.estimation:
        facts["Without the optimism of fitting"] = f"{percentage(assessment.estimation.expected)} a year"
    frames = {title: pd.DataFrame(rows[1:], columns=rows[0]).set_index("policy") for title, rows in tables.items()}
    title = policies[0].name if len(policies) == 1 else f"{len(policies)} policies"
    return html_view(title, facts, frames, "\n".join([*breach_lines(policies), UNITS]))


def points_text(rate: float) -> str:
    return f"{1e4 * rate:z,.1f} bp" if math.isfinite(rate) else "unknown"


def _chance(share: float) -> str:
    """A chance in whole percents, of which only certainty is 0 or 100."""
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else percentage(share, 0)
