"""The outcome of a backtest: what each strategy held, its wealth after costs, and how it is judged."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.data.history import History
from scapi.portfolio.backtest.plan import Rules, date_labels
from scapi.portfolio.backtest.realized import Interval, Realized, Spans, rate_by_period
from scapi.portfolio.backtest.refit import Refit, columns_of, known_states

STRATEGIES = {
    "policy": "dynamic policy",
    "myopic": "myopic policy",
    "static": "static mean-variance",
    "equal": "equal weights",
}
BLOCK = 64  # states asked at once
HELD = 1e-9  # a smaller weight is rounding


@dataclass(frozen=True)
class Account:
    """The wealth of one strategy. Its arrays have a value for each period, up to that of ruin if there is one."""

    returns: Array  # simple, after costs; −1 at ruin
    risk_free: Array
    traded: Array  # bought plus sold at the start of the period, as a share of wealth
    missing: int  # returns of held assets that were missing

    @classmethod
    def of(cls, weights: Array, returns: Array, risk_free: Array, cost: float) -> "Account":
        """Trade to the weights, (periods, assets), starting in cash. A missing return is that of cash."""
        is_missing = np.isnan(returns)
        returns = np.where(is_missing, risk_free[:, None], returns)
        growth = 1 + risk_free + np.sum(weights * (returns - risk_free[:, None]), axis=1)
        drifted = weights * (1 + returns) / np.where(growth > 0, growth, 1)[:, None]
        traded = np.abs(weights - np.vstack([np.zeros_like(weights[:1]), drifted[:-1]])).sum(axis=1)
        net = np.maximum(1 - cost * traded, 0) * np.maximum(growth, 0)
        lived = slice(None if net.all() else int(np.argmin(net)) + 1)
        missing = int(np.sum(is_missing[lived] & (np.abs(weights[lived]) > HELD)))
        return cls(net[lived] - 1, risk_free[lived], traded[lived], missing)

    @property
    def is_ruined(self) -> bool:
        return bool(self.returns[-1] <= -1)

    @property
    def log_wealth(self) -> Array:
        """The logarithm of wealth, (periods + 1,), from 0. Wealth itself overflows in a long simulated history."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.r_[0, np.cumsum(np.log1p(self.returns))])

    @property
    def drawdown(self) -> Array:
        """(periods + 1,): the share lost since the highest wealth so far."""
        log_wealth = self.log_wealth
        return np.asarray(0 - np.expm1(log_wealth - np.maximum.accumulate(log_wealth)))

    def statistics(self, periods_per_year: float) -> dict[str, float]:
        """The usual measures of performance, yearly but for the drawdown. NaN where one is not defined."""
        excess = self.returns - self.risk_free
        spread = float(np.std(excess, ddof=1)) if len(excess) > 1 else math.nan
        return {
            "growth": float(np.expm1(self.log_wealth[-1] * periods_per_year / len(excess))),
            "volatility": spread * math.sqrt(periods_per_year),
            "sharpe_ratio": float(excess.mean()) / spread * math.sqrt(periods_per_year) if spread > 1e-12 else math.nan,
            "max_drawdown": float(self.drawdown.max()),
            "turnover": float(self.traded.mean()) * periods_per_year,
        }


@dataclass(frozen=True)
class Performance:
    """How one strategy did."""

    weights: Array  # (periods, assets), as traded to at the start of each period
    account: Account
    certainty_equivalent: Interval  # unknown after ruin
    policy_advantage: Interval  # the policy's certainty equivalent less this one
    statistics: dict[str, float]


@dataclass(frozen=True)
class Outcome:
    """A finished backtest: its refits, and the performance of each of STRATEGIES."""

    history: History
    rules: Rules
    refits: Sequence[Refit]
    first: int  # the first period traded in
    dates: list[str]  # of the periods from then on
    span_years: float  # over which the certainty equivalent judges wealth
    strategies: dict[str, Performance]

    @classmethod
    def of(cls, history: History, refits: Sequence[Refit], rules: Rules) -> "Outcome":
        """Trade on the refits, of which at least one must be sound."""
        first, model = next((refit.start, refit.fitted.policy.model) for refit in refits if refit.fitted)
        weights, per_year = _target_weights(history, refits, rules), history.periods_per_year
        spans = Spans.of(len(history.periods) - first, _periods_in(model.horizon, history), rules.horizon == "fixed")
        strategies, rates = {}, {}
        for name, held in weights.items():  # the policy is first
            account = Account.of(held, history.returns[first:], history.risk_free[first:], rules.cost)
            own, advantage, by_period = Interval(), Interval(), math.nan
            if not account.is_ruined:
                log_returns = np.log1p(account.returns)
                rates[name] = Realized.of(log_returns, spans, model.risk_aversion, per_year)
                own, by_period = rates[name].interval(), rate_by_period(log_returns, model.risk_aversion, per_year)
                if name != "policy" and "policy" in rates:
                    advantage = (rates["policy"] - rates[name]).interval()
            statistics = {"certainty_equivalent_by_period": by_period, **account.statistics(per_year)}
            strategies[name] = Performance(held, account, own, advantage, statistics)
        dates = date_labels(history.periods[first:])
        return cls(history, rules, refits, first, dates, spans.length / per_year, strategies)

    def count(self, status: str) -> int:
        return sum(refit.record.status == status for refit in self.refits)

    @property
    def is_converged(self) -> bool:
        return self.count("converged") == len(self.refits)

    def ruin(self, strategy: str) -> str | None:
        """The date at which a strategy lost everything, if it did."""
        account = self.strategies[strategy].account
        return self.dates[len(account.returns) - 1] if account.is_ruined else None


def _target_weights(history: History, refits: Sequence[Refit], rules: Rules) -> dict[str, Array]:
    """Each strategy's weights, (periods, assets), from the first sound refit on. Each holds until the next."""
    sound = [(refit.start, refit.fitted) for refit in refits if refit.fitted]
    first, count, states = sound[0][0], len(history.periods), known_states(history)
    weights = {name: np.zeros((count - first, len(history.assets))) for name in STRATEGIES}
    for (start, fitted), end in zip(sound, [*(start for start, _ in sound[1:]), count], strict=True):
        policy, rows = fitted.policy, np.arange(start - first, end - first)
        times = np.zeros(len(rows))
        if rules.horizon == "fixed":
            times = rows % _periods_in(policy.horizon, history) / history.periods_per_year
        place = np.s_[start - first : end - first, columns_of(history, policy.assets)]
        weights["policy"][place] = _in_blocks(policy, times, states[start:end])
        weights["myopic"][place] = _in_blocks(policy.myopic, times, states[start:end])
        weights["static"][place], weights["equal"][place] = fitted.static, fitted.equal
    return weights


def _periods_in(years: float, history: History) -> int:
    return max(round(years * history.periods_per_year), 1)


def _in_blocks(policy: Callable[[Array, Array], Array], times: Array, states: Array) -> Array:
    """Ask a policy in blocks padded to one size. BLAS rounds by shape, and later periods must not change a weight."""
    rows = np.minimum(np.arange(len(times) + -len(times) % BLOCK), len(times) - 1).reshape(-1, BLOCK)
    return np.vstack([policy(times[block], states[block]) for block in rows])[: len(times)]
