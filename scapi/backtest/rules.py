"""The `backtest:` block."""

import re
from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, create_model

from scapi.problem.messages import BadKeyError, shown
from scapi.problem.schema import read_typed_block

_DATE = re.compile(r"[1-9]\d{3}(-\d\d(-\d\d)?|-?Q[1-4])?", re.IGNORECASE | re.ASCII)
MOST_COST = 0.1


class Rules(BaseModel):
    """docs/backtest.md explains each key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    refit: float = Field(default=1.0, gt=0, le=1e4)  # years between refits
    window: float | None = Field(default=None, gt=0, le=1e5)  # years that a fit looks back; None is all
    cost: float = 0.001  # per unit of wealth bought or sold
    horizon: Literal["rolling", "fixed"] = "rolling"

    @property
    def refit_months(self) -> int:
        return round(12 * self.refit)


_FROM: dict[str, Any] = {"from": (Any, None)}  # a word of Python's, so no class body can declare it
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


def _first_day(text: str) -> pd.Period:
    try:
        if _DATE.fullmatch(text):
            return pd.Period(text.upper()).asfreq("D", "start")
    except ValueError:
        pass
    raise BadKeyError("backtest.from", f"{shown(text)} is not a date. Write 1995, 1995-01, 1995Q1 or 1995-01-31.")
