"""The outcome of a backtest: what each strategy held, its wealth after costs, and how it is judged.

As in the certificate, wealth is relative to L where there is one, and is judged before spending. Every strategy spends
the same share of its wealth, so spending changes no comparison between them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scapi.arrays import Array
from scapi.data.history import History
from scapi.data.mandate import Mandate
from scapi.portfolio.backtest.holdings import Trade, grown, held_weights, traded_by_rule
from scapi.portfolio.backtest.plan import Rules, date_labels
from scapi.portfolio.backtest.realized import Realized, ResampledRate, Spans, rate_by_period
from scapi.portfolio.backtest.refit import Fitted, Refit, columns_of, known_states
from scapi.portfolio.backtest.strategies import BUILT_IN, RULE, RULE_LABEL, MandateBreach, breach_of, own_policies
from scapi.portfolio.backtest.terms import cost_paid, trading_periods
from scapi.portfolio.policy import Policy
from scapi.problem.evaluation import EvaluationDesign
from scapi.problem.risk_model import solve
from scapi.problem.trading import TradingTerms

BLOCK = 64  # states asked at once
HELD = 1e-9  # a smaller weight is rounding


@dataclass(frozen=True)
class Account:
    """The wealth of one strategy. Its arrays have a value for each period, up to that of ruin if there is one."""

    returns: Array  # simple, after costs; −1 at ruin
    risk_free: Array
    traded: Array  # bought plus sold at the start of the period, as a share of wealth
    paid: Array  # for those trades, as a share of wealth
    missing: int  # returns of held assets that were missing
    relative_to: Array | None = None  # L's returns

    @classmethod
    def of(
        cls, weights: Array, returns: Array, risk_free: Array, cost: float | Array, relative_to: Array | None = None
    ) -> "Account":
        """Trade to the weights, (periods, assets), starting in cash. A missing return is that of cash."""
        is_missing, (growth, drifted) = np.isnan(returns), grown(weights, returns, risk_free)
        trades = np.abs(weights - np.vstack([np.zeros_like(weights[:1]), drifted[:-1]]))
        traded = trades.sum(axis=1)
        paid = (trades * cost).sum(axis=1) if np.ndim(cost) else cost * traded
        net = np.maximum(1 - paid, 0) * np.maximum(growth, 0)
        lived = slice(None if net.all() else int(np.argmin(net)) + 1)
        missing = int(np.sum(is_missing[lived] & (np.abs(weights[lived]) > HELD)))
        return cls(
            net[lived] - 1,
            risk_free[lived],
            traded[lived],
            paid[lived],
            missing,
            None if relative_to is None else relative_to[lived],
        )

    @property
    def is_ruined(self) -> bool:
        return bool(self.returns[-1] <= -1)

    @property
    def log_returns(self) -> Array:
        """The growth of log wealth, relative to L if there is one."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log1p(self.returns) - (0 if self.relative_to is None else np.log1p(self.relative_to)))

    @property
    def log_wealth(self) -> Array:
        """The logarithm of wealth, (periods + 1,), from 0. Wealth itself overflows in a long simulated history."""
        return np.asarray(np.r_[0, np.cumsum(self.log_returns)])

    def log_wealth_after(self, spending: Array) -> Array:
        """`log_wealth` after each period's spending, which is given as its yearly rate times the period's length."""
        return np.asarray(self.log_wealth - np.r_[0, np.cumsum(spending[: len(self.returns)])])

    @property
    def drawdown(self) -> Array:
        """(periods + 1,): the share lost since the highest wealth so far."""
        return _below_peak(self.log_wealth)

    def statistics(self, periods_per_year: float) -> dict[str, float]:
        """The usual measures of performance, yearly but for the drawdown. NaN where one is not defined.

        With an L, all are relative to it but the Sharpe ratio, which is always over cash.
        """
        excess = self.returns - self.risk_free
        spread = _deviation(excess)
        risk = spread if self.relative_to is None else _deviation(np.expm1(self.log_returns))
        return {
            "growth": float(np.expm1(self.log_wealth[-1] * periods_per_year / len(excess))),
            "volatility": risk * math.sqrt(periods_per_year),
            "sharpe_ratio": float(excess.mean()) / spread * math.sqrt(periods_per_year) if spread > 1e-12 else math.nan,
            "max_drawdown": float(self.drawdown.max()),
            "turnover": float(self.traded.mean()) * periods_per_year,
        }

    def spending_statistics(self, rates: Array, periods_per_year: float) -> dict[str, float]:
        """What spending these yearly shares leaves of the growth, and the largest fall in the amount spent."""
        log_wealth = self.log_wealth_after(rates / periods_per_year)
        spent = log_wealth[1:] + np.log(np.maximum(np.expm1(rates[: len(self.returns)] / periods_per_year), 1e-300))
        return {
            "growth_after_spending": float(np.expm1(log_wealth[-1] * periods_per_year / len(self.returns))),
            "max_spending_fall": 1.0 if self.is_ruined else float(_below_peak(spent).max()),
        }


@dataclass(frozen=True)
class Performance:
    """How one strategy did."""

    weights: Array  # (periods, assets), at the start of each period, after any trade
    account: Account
    certainty_equivalent: ResampledRate  # unknown after ruin
    policy_advantage: ResampledRate  # the policy's certainty equivalent less this one
    statistics: dict[str, float]
    breach: MandateBreach
    rule_advantage: ResampledRate  # the trading rule's less this one; unknown where there is no rule


@dataclass(frozen=True)
class Outcome:
    """A finished backtest: its refits, and the performance of each strategy, the built-in ones first."""

    history: History
    rules: Rules
    refits: Sequence[Refit]
    first: int  # the first period traded in
    dates: list[str]  # of the periods from then on
    span_years: float  # over which the certainty equivalent judges wealth
    strategies: dict[str, Performance]
    relative_returns: Array | None = None  # L's in those periods, with a stand-in for each that is missing
    spending: Array | None = None  # the yearly share of wealth that was spent in each, if the investor spends
    evaluation: EvaluationDesign | None = None
    trading: TradingTerms | None = None

    @classmethod
    def of(cls, mandate: Mandate, refits: Sequence[Refit], rules: Rules) -> "Outcome":
        """Trade on the refits, of which at least one must be sound."""
        history = mandate.history
        first, model = next((refit.start, refit.fitted.policy.model) for refit in refits if refit.fitted)
        weights, per_year = _target_weights(history, refits, rules), history.periods_per_year
        years = _own_years(history, first, model.horizon, rules)
        policies, terms = own_policies(mandate), mandate.trading
        weights |= {name: np.array([path.at(year) for year in years]) for name, path in policies.items()}
        is_date, market = trading_periods(history, first, terms), (history.returns[first:], history.risk_free[first:])
        if terms:
            by_rule = held_weights(weights["policy"], is_date, *market, _rule_trade(history, refits, rules))
            weights = {RULE: by_rule} | {name: held_weights(each, is_date, *market) for name, each in weights.items()}
        spans = Spans.of(len(history.periods) - first, _periods_in(model.horizon, history), rules.horizon == "fixed")
        relative = _relative_returns(history, refits)
        spending = _spending(history, refits, rules) if model.annuity or model.fixed_spending else None
        cost = cost_paid(terms, rules.cost)
        accounts = {name: Account.of(held, *market, cost, relative) for name, held in weights.items()}
        lived = {name: account.log_returns for name, account in accounts.items() if not account.is_ruined}
        rates = {name: Realized.of(each, spans, model.risk_aversion, per_year) for name, each in lived.items()}
        strategies = {}
        for name, account in accounts.items():
            own, by_period = ResampledRate(), math.nan
            if name in lived:
                own, by_period = rates[name].interval(), rate_by_period(lived[name], model.risk_aversion, per_year)
            statistics = {"certainty_equivalent_by_period": by_period, **account.statistics(per_year)}
            if terms:
                statistics["costs_paid"] = float(account.paid.mean()) * per_year
            if spending is not None:
                statistics |= account.spending_statistics(spending, per_year)
            held, count = weights[name], len(account.returns)
            breach = MandateBreach()
            if name in policies:
                breach = breach_of(held[:count], mandate, _terms(history, refits), is_date[:count])
            of_rule = _advantage(rates, RULE, name) if terms else ResampledRate()
            of_policy = _advantage(rates, "policy", name)
            strategies[name] = Performance(held, account, own, of_policy, statistics, breach, of_rule)
        dates, span_years = date_labels(history.periods[first:]), spans.length / per_year
        optional = relative, spending, mandate.evaluation, terms
        return cls(history, rules, refits, first, dates, span_years, strategies, *optional)

    @property
    def built_in(self) -> dict[str, str]:
        """The label of each strategy that is not the user's own."""
        return ({RULE: RULE_LABEL} if self.trading else {}) | BUILT_IN

    def label(self, strategy: str) -> str:
        return self.built_in.get(strategy, strategy)

    @property
    def lead(self) -> str:
        """The strategy that the user would follow, with which the others are compared in print."""
        return RULE if self.trading else "policy"

    def lead_advantage(self, strategy: str) -> ResampledRate:
        each = self.strategies[strategy]
        return each.rule_advantage if self.trading else each.policy_advantage

    @property
    def cost(self) -> float | Array:
        return cost_paid(self.trading, self.rules.cost)

    @property
    def is_trading_date(self) -> NDArray[np.bool_]:
        """(periods,): whether each began with a trade."""
        return trading_periods(self.history, self.first, self.trading)

    @property
    def lacks_prices(self) -> bool:
        """Whether the refits are real by an assumed inflation, while the realized figures can only be nominal."""
        policies = (refit.fitted.policy for refit in self.refits if refit.fitted)
        return self.history.relative_to is None and any(policy.relative_to for policy in policies)

    @property
    def target(self) -> float | None:
        """The yearly growth that each strategy is held against, if there is one in the test's own terms."""
        return None if self.evaluation is None or self.lacks_prices else self.evaluation.target

    def met_target(self, strategy: str) -> bool | None:
        """Whether wealth compounded at the target or better over the whole test, before spending."""
        return None if self.target is None else self.strategies[strategy].statistics["growth"] >= self.target

    @property
    def promised(self) -> Array:
        """The policy's certainty equivalent in each sound refit's own market. Empty if the test is in other terms."""
        rates = np.array([refit.record.model_certainty_equivalent for refit in self.refits], float)
        return np.empty(0) if self.lacks_prices else rates[np.isfinite(rates)]

    def log_wealth_left(self, strategy: str) -> Array:
        """A strategy's log wealth after any spending, (periods + 1,), from 0 and up to its ruin."""
        account = self.strategies[strategy].account
        if self.spending is None:
            return account.log_wealth
        return account.log_wealth_after(self.spending / self.history.periods_per_year)

    @property
    def missing_relative_returns(self) -> int:
        returns = self.history.relative_returns
        return 0 if returns is None else int(np.isnan(returns[self.first :]).sum())

    def count(self, status: str) -> int:
        return sum(refit.record.status == status for refit in self.refits)

    @property
    def is_converged(self) -> bool:
        return self.count("converged") == len(self.refits)

    def ruin(self, strategy: str) -> str | None:
        """The date at which a strategy lost everything, if it did."""
        account = self.strategies[strategy].account
        return self.dates[len(account.returns) - 1] if account.is_ruined else None


def _advantage(rates: dict[str, Realized], name: str, over: str) -> ResampledRate:
    """One strategy's certainty equivalent less another's. Unknown if either was ruined, and so has no rate."""
    return (rates[name] - rates[over]).interval() if name != over and {name, over} <= rates.keys() else ResampledRate()


def _terms(history: History, refits: Sequence[Refit]) -> list[tuple[Fitted, slice]]:
    """Each sound refit, and the periods in which it is in use: until the next."""
    sound = [(refit.start, refit.fitted) for refit in refits if refit.fitted]
    ends = [*(start for start, _ in sound[1:]), len(history.periods)]
    return [(fitted, slice(start, end)) for (start, fitted), end in zip(sound, ends, strict=True)]


def _plan_times(history: History, first: int, horizon: float, rules: Rules) -> Array:
    """(periods,): the years since the plan in force began, for a test that begins with period `first`."""
    periods = np.arange(len(history.periods)) - first
    if rules.horizon == "rolling":
        return np.zeros(len(periods))
    return periods % _periods_in(horizon, history) / history.periods_per_year


def _own_years(history: History, first: int, horizon: float, rules: Rules) -> Array:
    """A glide path's year in each period from `first` on. It begins anew only when the policy's plan does."""
    if rules.horizon == "fixed":
        return _plan_times(history, first, horizon, rules)[first:]
    return np.arange(len(history.periods) - first) / history.periods_per_year


def _target_weights(history: History, refits: Sequence[Refit], rules: Rules) -> dict[str, Array]:
    """Each built-in strategy's target, (periods, assets), from the first sound refit on."""
    terms, states = _terms(history, refits), known_states(history)
    first = terms[0][1].start
    times = _plan_times(history, first, terms[0][0].policy.horizon, rules)
    weights = {name: np.zeros((len(history.periods) - first, len(history.assets))) for name in BUILT_IN}
    for fitted, term in terms:
        policy = fitted.policy
        place = np.s_[term.start - first : term.stop - first, columns_of(history, policy.assets)]
        weights["policy"][place] = _in_blocks(policy, times[term], states[term])
        weights["myopic"][place] = _in_blocks(policy.myopic, times[term], states[term])
        weights["static"][place], weights["equal"][place] = fitted.static, fitted.equal
    return weights


def _rule_trade(history: History, refits: Sequence[Refit], rules: Rules) -> Trade:
    """The latest refit's rule at the state then known, in periods that are counted from the first sound refit."""
    terms, states = _terms(history, refits), known_states(history)
    first = terms[0][1].start
    times = _plan_times(history, first, terms[0][0].policy.horizon, rules)
    in_use: list[tuple[Policy, list[int]]] = []
    for fitted, term in terms:
        in_use += [(fitted.policy, columns_of(history, fitted.policy.assets))] * (term.stop - term.start)

    def trade(period: int, holdings: Array) -> Array:
        return traded_by_rule(*in_use[period], times[first + period], states[first + period], holdings)

    return trade


def _spending(history: History, refits: Sequence[Refit], rules: Rules) -> Array:
    """The policy's yearly share of wealth to spend, (periods,), from the first sound refit on."""
    terms, states = _terms(history, refits), known_states(history)
    times = _plan_times(history, terms[0][1].start, terms[0][0].policy.horizon, rules)
    return np.concatenate([_in_blocks(fitted.policy.spending, times[term], states[term]) for fitted, term in terms])


def _relative_returns(history: History, refits: Sequence[Refit]) -> Array | None:
    """L's returns from the first sound refit on. A missing one is that of the portfolio that hedges L in the refit."""
    if history.relative_returns is None:
        return None
    parts = []
    for fitted, term in _terms(history, refits):
        model, cash, known = fitted.policy.model, history.risk_free[term], history.relative_returns[term]
        hedge = model.risk_aversion * solve(model.curvature, model.liability.assets)
        excess = np.nan_to_num(history.returns[term, columns_of(history, fitted.policy.assets)] - cash[:, None])
        parts.append(np.where(np.isnan(known), cash + excess @ hedge, known))
    return np.concatenate(parts)


def _below_peak(logs: Array) -> Array:
    return np.asarray(0 - np.expm1(logs - np.maximum.accumulate(logs)))


def _deviation(values: Array) -> float:
    return float(np.std(values, ddof=1)) if len(values) > 1 else math.nan


def _periods_in(years: float, history: History) -> int:
    return max(round(years * history.periods_per_year), 1)


def _in_blocks(policy: Callable[[Array, Array], Array], times: Array, states: Array) -> Array:
    """Ask a policy in blocks padded to one size. BLAS rounds by shape, and later periods must not change a weight."""
    rows = np.minimum(np.arange(len(times) + -len(times) % BLOCK), len(times) - 1).reshape(-1, BLOCK)
    return np.concatenate([policy(times[block], states[block]) for block in rows])[: len(times)]
