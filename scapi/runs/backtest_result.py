"""What `scapi.backtest` returns: a finished backtest as labelled tables."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from scapi.arrays import Array
from scapi.charts.notebook import html_view
from scapi.outputs.folders.backtest import refit_rows, returns_columns
from scapi.outputs.folders.files import stored
from scapi.outputs.text import fixed, percent
from scapi.portfolio.backtest.caveats import caveats
from scapi.portfolio.backtest.outcome import Outcome
from scapi.portfolio.backtest.plan import BacktestPlan
from scapi.portfolio.backtest.realized import LEVEL, ResampledRate
from scapi.portfolio.backtest.terms import cost_text
from scapi.problem.messages import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BacktestResult:
    """A finished backtest. Its strategies are "policy", "myopic", "static", "equal", and the `evaluation:` policies.

    With a `trading:` block, "rule" comes first: the policy as its trading rule follows it.
    Rates are yearly and in decimals. docs/backtest.md defines each figure.
    """

    def __init__(self, outcome: Outcome, plan: BacktestPlan, folder: Path | None) -> None:
        self._outcome, self._plan = outcome, plan
        self.folder = folder  # where it was saved, if anywhere

    @property
    def status(self) -> str:
        """`converged` if every refit did, and otherwise `not_converged`."""
        return "converged" if self._outcome.is_converged else "not_converged"

    @property
    def table(self) -> pd.DataFrame:
        """A row a strategy: its certainty equivalent, the policy's advantage over it, and the usual figures.

        They are after costs, before spending, and relative to L if there is one. The intervals are at 95%.
        With a `trading:` block there are also the rule's advantage and the costs paid.
        """
        rows = [self._row(name) for name in self._outcome.strategies]
        return pd.DataFrame(rows, pd.Index(list(self._outcome.strategies), name="strategy"))

    @property
    def returns(self) -> pd.DataFrame:
        """A row a period, as in returns.csv: each strategy's return in money, and those of cash and L."""
        return self._by_period(returns_columns(self._outcome), self._outcome.first)

    @property
    def wealth(self) -> pd.DataFrame:
        """What 1 had grown to at each period's end, after spending and relative to L. The first row is the start."""
        with np.errstate(over="ignore"):
            paths = {name: np.exp(self._outcome.log_wealth_left(name)) for name in self._outcome.strategies}
        return self._by_period(paths, self._outcome.first - 1).rename_axis(columns="strategy")

    @property
    def weights(self) -> pd.DataFrame:
        """The weights during each period, by strategy and then by asset: `weights["policy"]` has a column an asset."""
        outcome = self._outcome
        columns = pd.MultiIndex.from_product([outcome.strategies, outcome.history.assets], names=["strategy", "asset"])
        weights = np.hstack([each.weights for each in outcome.strategies.values()]) + 0.0
        return pd.DataFrame(weights, self._periods[outcome.first :], columns)

    @property
    def refits(self) -> pd.DataFrame:
        """A row a refit, by the first period that it had not seen: its status, effort, promise and warnings."""
        starts = [refit.start for refit in self._outcome.refits]
        return pd.DataFrame(refit_rows(self._outcome), self._periods[starts])

    @property
    def notes(self) -> tuple[str, ...]:
        """What must be read with the figures, such as a breach of the mandate or a missing return."""
        return *self._plan.warnings, *caveats(self._outcome)

    def plot(self) -> Figure:
        """Draw wealth, drawdown, the certainty equivalents with their intervals, and the rule's or policy's weights."""
        from scapi.outputs.report.backtest import draw  # only now, as matplotlib is slow to import

        return draw(self._outcome)

    def __repr__(self) -> str:
        outcome = self._outcome
        rate = percent(outcome.strategies[outcome.lead].certainty_equivalent.estimate)
        span = f"{outcome.dates[0]} to {outcome.dates[-1]}"
        verdict = f"{self.status}, the {outcome.lead} realized {rate}"
        return f"BacktestResult({span}, {len(outcome.strategies)} strategies, {verdict})"

    def _repr_html_(self) -> str:
        outcome, index = self._outcome, self._outcome.history.relative_to
        terms = [f"relative to {index}"] * (index is not None) + [f"after costs of {cost_text(outcome.cost)}"]
        facts = {
            "Out of sample": f"{outcome.dates[0]} to {outcome.dates[-1]}, with {counted(len(outcome.refits), 'refit')}",
            "Rates": ", ".join(["yearly", *terms, *["before spending"] * (outcome.spending is not None)]),
        }
        if outcome.promised.size:
            facts["Promised to the policy"] = f"a certainty equivalent of {percent(outcome.promised.mean())} on average"
        names = list(outcome.strategies)
        labels = [name + breach_flag(outcome, name) for name in names]
        tables = {"Strategies": pd.DataFrame(map(self._shown, names), labels)}
        if outcome.spending is not None:
            facts["Each strategy spent"] = spending_text(outcome.spending)
            tables["Spending"] = pd.DataFrame([spending_cells(outcome, name) for name in names], labels)
        return html_view("Backtest", facts, tables, "\n".join([" ".join(reading(outcome)), *self.notes]))

    @property
    def _periods(self) -> pd.PeriodIndex:
        return self._outcome.history.periods.rename("date")

    def _by_period(self, columns: dict[str, Any], first: int) -> pd.DataFrame:
        """Columns that begin with period `first`. One that ends early, at ruin, goes on as NaN."""
        periods = self._periods[first:]
        return pd.DataFrame(
            {name: pd.Series(values, periods[: len(values)]) for name, values in columns.items()}, periods
        )

    def _row(self, name: str) -> dict[str, Any]:
        outcome, each = self._outcome, self._outcome.strategies[name]
        of_rule = {"rule_advantage": each.rule_advantage.estimate, **_errors(each.rule_advantage, "rule_advantage_")}
        return {
            "certainty_equivalent": each.certainty_equivalent.estimate,
            **_errors(each.certainty_equivalent, ""),
            "policy_advantage": each.policy_advantage.estimate,
            **_errors(each.policy_advantage, "advantage_"),
            **(of_rule if outcome.trading else {}),
            **each.statistics,
            **({} if outcome.target is None else {"met_target": outcome.met_target(name)}),
            "periods_in_breach": each.breach.periods,
            "missing_returns": each.account.missing,
            "ruined": outcome.ruin(name),
        }

    def _shown(self, name: str) -> dict[str, str]:
        outcome, each = self._outcome, self._outcome.strategies[name]
        figures, lead, target = each.statistics, outcome.lead, {}
        if outcome.target is not None:
            target = {f"target of {100 * outcome.target:zg}%": "met" if outcome.met_target(name) else "missed"}
        return {
            "certainty equivalent": rate_text(each.certainty_equivalent),
            f"the {lead}'s advantage": "" if name == lead else rate_text(outcome.lead_advantage(name), "+"),
            "growth": percent(figures["growth"]),
            **target,
            "volatility": percent(figures["volatility"], 1),
            "Sharpe ratio": fixed(figures["sharpe_ratio"]),
            "max drawdown": percent(figures["max_drawdown"], 1),
            "turnover": percent(figures["turnover"], 0),
            **costs_cell(outcome, name),
        }


def rate_text(rate: ResampledRate, sign: str = "") -> str:
    """A rate in percent, with its interval in brackets if it has one."""
    ends = f" [{percent(rate.lower, 2, sign)}, {percent(rate.upper, 2, sign)}]" if math.isfinite(rate.lower) else ""
    return percent(rate.estimate, 2, sign) + ends


def breach_flag(outcome: Outcome, name: str) -> str:
    return " (breaks the mandate)" * bool(outcome.strategies[name].breach.periods)


def costs_cell(outcome: Outcome, name: str) -> dict[str, str]:
    """What a strategy paid a year, by its heading. It is shown only with a `trading:` block."""
    return {"costs paid": percent(outcome.strategies[name].statistics["costs_paid"])} if outcome.trading else {}


def reading(outcome: Outcome) -> tuple[str, str]:
    """Two lines on how to read the certainty equivalents."""
    return (
        f"The certainty equivalent judges wealth over spans of {outcome.span_years:.3g} years. "
        f"In brackets are {LEVEL:.0%} bootstrap intervals.",
        "An advantage whose interval holds 0 may be luck. The certainty equivalent is a continuous rate.",
    )


def spending_text(shares: Array) -> str:
    """What a strategy spent, given the yearly share of wealth in each period."""
    text = f"{percent(shares.mean())} of its wealth a year"
    if shares.min() < shares.max():
        text += f" on average, by the policy's rule ({percent(shares.min())} to {percent(shares.max())})"
    return text


def spending_cells(outcome: Outcome, name: str) -> dict[str, str]:
    """A strategy's row in the table of spending, by heading."""
    figures = outcome.strategies[name].statistics
    return {
        "growth after spending": percent(figures["growth_after_spending"], 1),
        "largest fall in spending": percent(figures["max_spending_fall"], 1),
    }


def _errors(rate: ResampledRate, prefix: str) -> dict[str, float]:
    return {prefix + key: value for key, value in stored(rate, ("lower", "upper", "standard_error")).items()}
