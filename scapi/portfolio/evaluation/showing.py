"""An evaluation as people read it: figures by name, tables of text, and a picture. Terminal and notebook share them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from scapi.charts.notebook import html_view, new_figure, percentage
from scapi.problem.messages import shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from scapi.portfolio.evaluation.records import Appraisal, Assessment, Interval, PredictabilityTable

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


def in_brief(appraisal: Appraisal) -> str:
    return (
        f"{shown(appraisal.name)}: certainty equivalent {rate_text(appraisal.certainty_equivalent)} a year, "
        f"loss {_points(appraisal.loss.estimate)}, chance of a shortfall {_chance(appraisal.shortfall)}"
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
            _points(each.loss.estimate),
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
        [name + FLAG * breaks, *(percentage(rate.estimate) for rate in rates), _points(worst)]
        for name, rates, worst, breaks in rows
    ]


def breach_lines(policies: Sequence[Appraisal]) -> list[str]:
    return [f"(!) {each.name} breaks the mandate: {' '.join(each.breaches)}" for each in policies if each.breaches]


def as_html(assessment: Assessment) -> str:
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


def draw_policies(policies: Sequence[Appraisal]) -> Figure:
    from matplotlib.lines import Line2D

    from scapi.charts import canvas, drawing, holdings

    figure, (growth, today) = new_figure(2)
    names, first, keys = figure.names([each.name for each in policies], "policy"), policies[0], []
    for place, each in enumerate(policies):
        colour, wealth = drawing.SERIES[place % len(drawing.SERIES)], np.where(each.wealth > 0, each.wealth, np.nan)
        low, *_, high = wealth = drawing.drawable(wealth.T)
        growth.fill_between(each.years, low, high, color=colour, alpha=0.25 / len(policies), linewidth=0)
        growth.plot(each.years, np.transpose([low, high]), color=colour, linewidth=0.6)
        keys += growth.plot(each.years, wealth[len(wealth) // 2], color=colour)
    growth.plot(first.years, (1 + first.target) ** first.years, color=drawing.INK, linestyle=drawing.DASHED)
    target = Line2D([], [], color=drawing.INK, linestyle=drawing.DASHED), "the target, before spending"
    canvas.legend(growth, [*zip(keys, names, strict=True), target], loc="upper left")
    drawing.log_y(growth)
    canvas.axis_labels(growth, "years from today", "what 1 grows to")
    canvas.title(growth, "Wealth: the median, and 9 paths in 10")
    rows = -np.arange(len(policies))
    weights = np.array([list(each.weights.values()) for each in policies])
    holdings.draw_stacks(figure, today, list(first.weights), weights, rows.tolist())
    today.set_yticks(rows, names, **canvas.lettering(*names))
    canvas.title(today, "Held today")
    return figure


def _points(rate: float) -> str:
    return f"{1e4 * rate:z,.1f} bp" if math.isfinite(rate) else "unknown"


def _chance(share: float) -> str:
    """A chance in whole percents, of which only certainty is 0 or 100."""
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else percentage(share, 0)
