"""The orders that take a portfolio from its holdings to a policy's weights: for people, as CSV and as JSON."""

import json
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from scapi.arrays import Array
from scapi.cli.printing.tables import describe_state
from scapi.data.holdings import HeldPortfolio
from scapi.outputs.folders.files import spreadsheet_file, with_nulls
from scapi.outputs.text import UNKNOWN, aligned, percent, printable
from scapi.portfolio.policy import Policy
from scapi.problem.messages import counted

NO_TRADE = 1e-9  # in shares of wealth; less is rounding
BREACH = 1e-6
MOST_BREACHES = 8
CASH = "(cash)"


@dataclass(frozen=True, eq=False)
class Orders:
    """One date's trade from weights w to weights u, which multiplies wealth W by 1 − costᵀ|u − w|.

    u is in shares of the wealth after the cost, so an order in money is u·W·(1 − costᵀ|u − w|) − w·W. An asset that
    the rule leaves alone has no order, though, and the purchases pay its part of the cost.
    """

    policy: Policy
    time: float
    state: dict[str, float]
    held: HeldPortfolio
    after: Array  # (assets,): u

    @classmethod
    def of(cls, policy: Policy, time: float, state: dict[str, float], held: HeldPortfolio) -> Self:
        after = policy.trade(time, list(state.values()), held.weights[None])[0]
        after = np.where(np.abs(after) < NO_TRADE, 0.0, after)
        return cls(policy, time, state, held, np.where(np.abs(after - held.weights) < NO_TRADE, held.weights, after))

    @property
    def turnover(self) -> float:
        """Purchases plus sales, as a share of wealth."""
        return float(np.abs(self.after - self.held.weights).sum())

    @property
    def costs(self) -> Array:
        """What each asset's trade costs, as a share of the wealth before."""
        rates = self.policy.trading.terms.cost if self.policy.trading else 0.0
        return rates * np.abs(self.after - self.held.weights)

    @property
    def cost(self) -> float:
        return float(self.costs.sum())

    @property
    def max_turnover(self) -> float:
        return self.policy.trading.terms.max_turnover if self.policy.trading else math.inf

    @property
    def is_over_max_turnover(self) -> bool:
        return self.turnover > self.max_turnover + BREACH

    def columns(self) -> dict[str, list[Any]]:
        """Each figure by asset, and last for cash. What the holdings do not tell is NaN."""
        before, after = (np.append(shares, _cash(shares)) for shares in (self.held.weights, self.after))
        wealth = self.held.wealth or math.nan
        value_before, value_after = before * wealth, after * wealth * (1 - self.cost)
        alone, bought = np.append(self.after == self.held.weights, False), np.maximum(value_after - value_before, 0)
        payers = bought if bought.sum() > 0 else np.append(0 * self.after, 1)  # cash pays where nothing grows
        spared = (value_before - value_after)[alone].sum()
        value_after = np.where(alone, value_before, value_after) - spared * payers / payers.sum()
        money, prices = value_after - value_before, np.append(self.held.prices, math.nan)
        signs = np.sign(after - before if self.held.wealth is None else money)[:-1]
        figures = {
            "weight_before": before,
            "trade": after - before,
            "weight_after": after,
            "cost": np.append(self.costs, 0.0),
            "value_before": value_before,
            "amount": money,
            "value_after": value_after,
            "price": prices,
            "shares": money / prices,
        }
        order = [*({1: "buy", -1: "sell", 0: "hold"}[sign] for sign in signs.tolist()), None]
        return {"order": order} | {name: (values + 0.0).tolist() for name, values in figures.items()}

    def breaches(self) -> list[str]:
        """A phrase for each limit that the holdings break. The worst come first."""
        limits, weights = self.policy.model.limits, self.held.weights
        rows = ["the sum of the weights" if row == "budget" else row for row in limits.row_names]
        names = [*self.policy.assets, *rows, *(f"the {norm}" for norm in limits.norms)]
        checked = zip(names, limits.levels(weights), *limits.sides, strict=True)
        found = [
            (excess, f"{name} is {words.format(*_told_apart(value, limit))}")
            for name, value, low, high in checked
            for excess, limit, words in (
                (value - high, high, "{}, over its maximum of {}"),
                (low - value, low, "{}, under its minimum of {}"),
            )
            if excess > BREACH
        ]
        return [phrase for _, phrase in sorted(found, key=lambda each: -each[0])]

    def notes(self) -> list[str]:
        """How the file was read, and what else a reader of the orders must know."""
        notes = list(self.held.notes)
        if breaches := self.breaches():
            rest = len(breaches) - MOST_BREACHES
            said = [*breaches[:MOST_BREACHES], *[f"and {counted(rest, 'more limit')}"] * (rest > 0)]
            notes.append(f"The holdings are outside the limits, and the orders bring them back: {'; '.join(said)}.")
        if self.is_over_max_turnover:
            turnover, most = _told_apart(self.turnover, self.max_turnover)
            notes.append(f"That takes a turnover of {turnover}, which is more than trading.max_turnover, {most}.")
        if self.policy.trading is None:
            notes.append("This run has no `trading:` block, so the orders go to the policy's weights, at no cost.")
        return notes

    def text(self) -> str:
        columns, wealth = self.columns(), self.held.wealth
        cells = {
            "asset": [*self.policy.assets, CASH],
            "order": [order or "" for order in columns["order"]],
            "before": [percent(share) for share in columns["weight_before"]],
            "trade": [percent(share, sign="+") for share in columns["trade"]],
            "after": [percent(share) for share in columns["weight_after"]],
        }
        if wealth:
            cells["amount"] = [_signed(money) for money in columns["amount"]]
        if wealth and not np.isnan(self.held.prices).all():
            cells["shares"] = [*map(_signed, columns["shares"][:-1]), ""]
        table = [line.rstrip() for line in aligned([list(cells), *zip(*cells.values(), strict=True)], left=2)]
        sums = [f"Turnover: {percent(self.turnover)} of wealth.", f"Cost: {percent(self.cost, 4)} of wealth."]
        if wealth:
            sums[1] = f"Cost: {percent(self.cost, 4)} of wealth, or {self.cost * wealth:,.2f}."
            sums.append(f"Wealth: {wealth:,.2f} before, and {wealth * (1 - self.cost):,.2f} after.")
        heading = "Orders" if self.turnover else "Nothing to trade"
        heading += f" in year {self.time:g} of {self.policy.horizon:g}{describe_state(self.state)}:"
        return "\n".join([heading, "", *table, "", *sums, "", *map(printable, self.notes())])

    def csv(self) -> str:
        columns = with_nulls(self.columns())
        rows = zip([*self.policy.assets, CASH], *columns.values(), strict=True)
        return spreadsheet_file(["asset", *columns], rows).decode()

    def json(self) -> str:
        columns, wealth = self.columns(), self.held.wealth
        record = {
            "time": self.time,
            "state": self.state,
            **{name: dict(zip(self.policy.assets, values[:-1], strict=True)) for name, values in columns.items()},
            "cash": {name: columns[name][-1] for name in columns if name not in ("order", "cost", "price", "shares")},
            "turnover": self.turnover,
            "total_cost": self.cost,
            "wealth_before": wealth,
            "wealth_after": wealth and wealth * (1 - self.cost),
            "unlisted": self.held.unlisted,
            "breaches": self.breaches(),
            "over_max_turnover": self.is_over_max_turnover,
            "notes": self.notes(),
        }
        return json.dumps(with_nulls(record), indent=2)


def _cash(weights: Array) -> float:
    rest = 1 - float(weights.sum())
    return rest if abs(rest) > NO_TRADE else 0.0


def _signed(amount: float) -> str:
    """To the cent whatever its size, since someone will type it into an order."""
    return UNKNOWN if math.isnan(amount) else f"{amount:+,.2f}" if round(amount, 2) else "0.00"


def _told_apart(value: float, limit: float) -> tuple[str, str]:
    """Two shares as percents, with enough decimals that they differ."""
    decimals = next((count for count in range(2, 8) if percent(value, count) != percent(limit, count)), 8)
    return percent(value, decimals), percent(limit, decimals)
