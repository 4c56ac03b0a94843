"""A backtest, checked before anything is started or written."""

import hashlib
import json
from dataclasses import dataclass

import numpy as np

from scapi.backtest.refit import pose
from scapi.backtest.rules import Rules, read_rules
from scapi.backtest.schedule import Schedule, date_labels
from scapi.data.mandate import Mandate
from scapi.errors import InputError
from scapi.problem import Problem
from scapi.problem.recipe import resolved
from scapi.runs.text import counted


@dataclass(frozen=True)
class Plan:
    mandate: Mandate
    rules: Rules
    schedule: Schedule
    sample: Problem  # of the first refit that can be posed; all share its investor and settings

    @classmethod
    def of(cls, mandate: Mandate) -> "Plan":
        with mandate.origin.blamed():
            rules, first_day = read_rules(mandate.backtest)
            schedule = Schedule.of(mandate.history, rules, first_day)
        for start in schedule.traded:
            try:
                return cls(mandate, rules, schedule, pose(mandate, start, rules.window).problem)
            except InputError as error:
                fault = error
        date = date_labels(mandate.history.periods[[start]])[0]
        raise InputError(f"No refit of the backtest can be made. The last, on the data before {date}, fails: {fault}")

    def date(self, start: int) -> str:
        return date_labels(self.mandate.history.periods[[start]])[0]

    def describe(self) -> str:
        rules, years = self.rules, self.sample.investor.horizon
        past = "all earlier data" if rules.window is None else f"the {rules.window:g} years before it"
        return (
            f"Backtest from {self.date(self.schedule.first)} to {self.date(-1)}: "
            f"{counted(len(self.schedule.traded), 'refit')}, one every {counted(rules.refit_months, 'month')}, "
            f"each on {past}; a {rules.horizon} {years:g}-year horizon; trades cost {1e4 * rules.cost:g} bp"
        )

    def params(self) -> dict[str, object]:
        history, investor = self.mandate.history, self.sample.investor
        return {
            "assets": len(history.assets),
            "factors": len(history.factors),
            "data.shrinkage": self.mandate.shrinkage,
            "investor.risk_aversion": investor.risk_aversion,
            "investor.horizon": investor.horizon,
            "backtest.from": self.date(self.schedule.first),
            **{f"backtest.{key}": "all" if value is None else value for key, value in self.rules},
            **{f"solver.{key}": "auto" if to is None else to for key, to in resolved(self.sample.solver).items()},
        }

    def fingerprints(self) -> dict[str, str]:
        """Of each part that a resumed backtest must leave as it was."""
        history = self.mandate.history
        numbers = (history.periods.asi8, history.returns, history.risk_free, history.states)
        arrays = b"".join(np.nan_to_num(array, nan=np.inf).tobytes() for array in numbers)
        settings = self.sample.solver.model_dump(exclude={"threads"})
        parts = {
            "data": repr((history.assets, history.factors, self.mandate.shrinkage)).encode() + arrays,
            "backtest": repr((self.rules, self.schedule)).encode(),
            "investor": repr((self.sample.investor.risk_aversion, self.sample.investor.horizon)).encode(),
            "constraints": json.dumps(vars(self.mandate.constraints), default=np.ndarray.tolist).encode(),
            "solver": repr(settings).encode(),
        }
        return {name: hashlib.sha256(content).hexdigest() for name, content in parts.items()}
