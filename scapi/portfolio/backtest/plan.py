"""The plan of a backtest: the `backtest:` block, when to refit, and which refit starts from which."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, create_model

from scapi.data.calibration.cash import constant_rate_warnings
from scapi.data.calibration.sample import fewest_periods
from scapi.data.history import History
from scapi.data.mandate import Mandate
from scapi.errors import InputError
from scapi.portfolio.backtest.refit import pose
from scapi.portfolio.backtest.terms import cost_paid, cost_text, require_usable_terms
from scapi.problem import Problem
from scapi.problem.messages import BadKeyError, counted, shown
from scapi.problem.schema import read_typed_block
from scapi.problem.settings import resolved

_DATE = re.compile(r"[1-9]\d{3}(-\d\d(-\d\d)?|-?Q[1-4])?", re.IGNORECASE | re.ASCII)
MOST_COST = 0.1
_FROM: dict[str, Any] = {"from": (Any, None)}  # a word of Python's, so no class body can declare it

CHAIN = 3  # refits in a row, of which all but the first start warm
MOST_YEARS_TESTED, FIRST_FIT_YEARS = 30, 10  # unless `from` is set
FEWEST_TESTED = 2  # periods

HINDSIGHT = "`assumptions:` are today's views, and every refit uses them. That is hindsight, so this is no fair test."


class Rules(BaseModel):
    """The `backtest:` block, but for `from`. docs/backtest.md explains each key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    refit: float = Field(default=1.0, gt=0, le=1e4)  # years between refits
    window: float | None = Field(default=None, gt=0, le=1e5)  # years that a fit looks back; None is all
    cost: float = 0.001  # per unit of wealth bought or sold, unless a `trading:` block gives the costs
    horizon: Literal["rolling", "fixed"] = "rolling"

    @property
    def refit_months(self) -> int:
        return round(12 * self.refit)


_Block = create_model("_Block", __base__=Rules, **_FROM)


def read_rules(block: Mapping[str, Any] | None) -> tuple[Rules, pd.Period | None]:
    """The rules, and the day that `from` names or begins with."""
    given = read_typed_block(_Block, {} if block is None else block, "backtest").model_dump()
    first, rules = given.pop("from"), Rules(**given)
    if not 0 <= rules.cost <= MOST_COST:
        fix = "Write 10 basis points as 0.001 or 0.1%."
        raise BadKeyError("backtest.cost", f"must be between 0 and {MOST_COST:g}, but is {rules.cost:g}. {fix}")
    if not rules.refit_months or abs(12 * rules.refit - rules.refit_months) > 0.1:
        fix = "Give it in years, such as 1, 0.25 for every quarter, or 0.083 for every month."
        raise BadKeyError("backtest.refit", f"{rules.refit:g} years is not a whole number of months. {fix}")
    return rules, None if first is None else _first_day(str(first).strip())


@dataclass(frozen=True)
class RefitSchedule:
    """When to refit, in chains of warm starts. A refit is known by the first period that it may not see."""

    first: int  # the first period to trade in
    chains: tuple[tuple[int, ...], ...]  # the first may begin before `first`, only to warm up what follows

    @property
    def traded(self) -> list[int]:
        return [start for chain in self.chains for start in chain if start >= self.first]

    @classmethod
    def of(cls, history: History, rules: Rules, first_day: pd.Period | None) -> "RefitSchedule":
        """Count dates and chains from `first_day`, or else by the calendar. Later data moves neither."""
        months = np.asarray(12 * history.periods.year + history.periods.month - 1, int)
        if first_day is not None:
            return cls._counted_from(_period_of(first_day, history), months, rules)
        earliest, slots = _first_fit(history), months // rules.refit_months
        starts = np.flatnonzero(np.diff(slots)) + 1
        recent = months[starts] > months[-1] - 12 * MOST_YEARS_TESTED
        possible = starts[recent & (starts >= earliest) & (starts <= len(months) - FEWEST_TESTED)]
        if not possible.size:
            return cls._counted_from(earliest, months, rules)
        first = int(possible[0])
        # The whole of the first chain is solved, or a weight would depend in its last digits on where the test begins.
        needed = slots[starts] // CHAIN >= slots[first] // CHAIN if history.factors else starts >= first
        return cls(first, _chains(starts[needed], slots))

    @classmethod
    def _counted_from(cls, first: int, months: np.ndarray, rules: Rules) -> "RefitSchedule":
        slots = (months - months[first]) // rules.refit_months
        return cls(first, _chains(np.r_[first, first + 1 + np.flatnonzero(np.diff(slots[first:]))], slots))


def date_labels(periods: pd.PeriodIndex) -> list[str]:
    """The periods as the files and messages spell them. A week is known by its last day."""
    return [label.rpartition("/")[2] for label in periods.astype(str).tolist()]


@dataclass(frozen=True)
class BacktestPlan:
    """A backtest, checked before anything is started or written."""

    mandate: Mandate
    rules: Rules
    schedule: RefitSchedule
    sample: Problem  # of the first refit that can be posed; all share its investor and settings
    warnings: tuple[str, ...] = ()  # of the backtest as a whole

    @classmethod
    def of(cls, mandate: Mandate) -> "BacktestPlan":
        with mandate.origin.named_in_errors():
            rules, first_day = read_rules(mandate.backtest)
            _require_lasting_wealth(mandate, rules)
            require_usable_terms(mandate, rules.cost)
            if mandate.trading:  # whether `backtest.cost` repeats the block's cost must not matter to --resume
                rules = rules.model_copy(update={"cost": Rules().cost})
            history, warnings = _while_measured(mandate.history)
            mandate, warnings = replace(mandate, history=history), (*warnings, *constant_rate_warnings(history))
            warnings += () if mandate.assumptions is None else (HINDSIGHT,)
            schedule = RefitSchedule.of(mandate.history, rules, first_day)
        for start in schedule.traded:
            try:
                return cls(mandate, rules, schedule, pose(mandate, start, rules.window).problem, warnings)
            except InputError as error:
                fault = error
        date = date_labels(mandate.history.periods[[start]])[0]
        raise InputError(f"No refit of the backtest can be made. The last, on the data before {date}, fails: {fault}")

    def date(self, start: int) -> str:
        return date_labels(self.mandate.history.periods[[start]])[0]

    def describe(self) -> str:
        rules, years = self.rules, self.sample.investor.horizon
        past = "all earlier data" if rules.window is None else f"the {rules.window:g} years before it"
        name = self.mandate.history.relative_to
        measure = "" if name is None else f"; wealth is measured against {shown(name)}"
        terms = self.mandate.trading
        dates = f", at {terms.per_year:g} date{'s' * (terms.per_year != 1)} a year" if terms else ""
        return (
            f"Backtest from {self.date(self.schedule.first)} to {self.date(-1)}: "
            f"{counted(len(self.schedule.traded), 'refit')}, one every {counted(rules.refit_months, 'month')}, "
            f"each on {past}; a {rules.horizon} {years:g}-year horizon; "
            f"trades cost {cost_text(cost_paid(terms, rules.cost))}{dates}{measure}"
        )

    def params(self) -> dict[str, object]:
        """The sizes and settings, for the manifest and for MLflow."""
        history, investor = self.mandate.history, self.sample.investor
        spending = investor.spending.stated() if investor.spending else {}
        optional = {"data.moving_rate": history.moving_rate, "data.relative_to": history.relative_to}
        rules = {f"backtest.{key}": "all" if value is None else value for key, value in self.rules}
        if terms := self.mandate.trading:
            del rules["backtest.cost"]
            for key, value in terms.stated().items():
                if value is not None:
                    rules[f"trading.{key}"] = json.dumps(value) if isinstance(value, dict) else value
        return {
            "assets": len(history.assets),
            "factors": len(history.factors),
            "data.shrinkage": self.mandate.shrinkage,
            **({"data.risk_factors": history.risk_factors} if history.risk_factors else {}),
            **{key: value for key, value in optional.items() if value},
            "investor.risk_aversion": investor.risk_aversion,
            "investor.horizon": investor.horizon,
            **{f"investor.spending.{key}": value for key, value in spending.items()},
            "backtest.from": self.date(self.schedule.first),
            **rules,
            **{f"solver.{key}": "auto" if to is None else to for key, to in resolved(self.sample.solver).items()},
        }


def _require_lasting_wealth(mandate: Mandate, rules: Rules) -> None:
    spending = mandate.investor.spending
    if rules.horizon == "fixed" and spending and spending.is_optimal and not spending.bequest:
        raise BadKeyError(
            "backtest.horizon",
            "is fixed, but investor.spending has no bequest, so the first plan would spend everything and leave "
            "nothing for the next. Write rolling, or give investor.spending a bequest.",
        )


def _while_measured(history: History) -> tuple[History, tuple[str, ...]]:
    """The history up to L's last return, after which wealth cannot be measured, and a warning if that cuts it."""
    if history.relative_returns is None:
        return history, ()
    known = np.flatnonzero(np.isfinite(history.relative_returns))
    if not known.size or known[-1] == len(history.periods) - 1:
        return history, ()
    cut = history.first(int(known[-1]) + 1)
    return cut, (f"{shown(history.relative_to)} ends in {date_labels(cut.periods)[-1]}, so the backtest ends there.",)


def _first_day(text: str) -> pd.Period:
    try:
        if _DATE.fullmatch(text):
            return pd.Period(text.upper()).asfreq("D", "start")
    except ValueError:
        pass
    raise BadKeyError("backtest.from", f"{shown(text)} is not a date. Write 1995, 1995-01, 1995Q1 or 1995-01-31.")


def _chains(starts: np.ndarray, slots: np.ndarray) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(chain) for _, chain in groupby(starts.tolist(), lambda start: slots[start] // CHAIN))


def _first_fit(history: History) -> int:
    """The periods to leave to the first fit."""
    count, decade = len(history.periods), round(FIRST_FIT_YEARS * history.periods_per_year)
    if count < 2 * FEWEST_TESTED:
        reason = f"has only {counted(count, 'period')}, too few to fit on some and test on the rest. Give more history."
        raise BadKeyError("data", reason)
    has_decade = count - decade >= max(history.periods_per_year, FEWEST_TESTED)
    first = max(math.ceil(count / 3), decade) if has_decade else count // 2
    if history.relative_returns is not None:  # an L that starts late needs its own periods
        enough = np.searchsorted(np.isfinite(history.relative_returns).cumsum(), fewest_periods(len(history.factors)))
        first = max(first, min(int(enough) + 1, count - FEWEST_TESTED))
    return first


def _period_of(day: pd.Period, history: History) -> int:
    first = int(history.periods.asfreq("D", "end").searchsorted(day))
    if not 0 < first <= len(history.periods) - FEWEST_TESTED:
        began, ended = date_labels(history.periods[[0, -1]])
        raise BadKeyError(
            "backtest.from",
            f"{day} leaves {'too little to test on' if first else 'nothing to fit on'}: the returns run from {began} "
            f"to {ended}. Give a date well inside that span, or leave it out.",
        )
    return first
