"""A backtest's result as plain lines."""

import math

from scapi.outputs.text import aligned, fixed, percent, printable
from scapi.portfolio.backtest.outcome import STRATEGIES, Outcome
from scapi.portfolio.backtest.realized import LEVEL, Interval
from scapi.problem.messages import counted


def result_text(outcome: Outcome) -> str:
    rates = [["", "certainty equivalent", "the policy's advantage"]]
    others = [["", "growth", "volatility", "Sharpe ratio", "max drawdown", "turnover"]]
    notes = []
    for name, each in outcome.strategies.items():
        label, figures = STRATEGIES[name], each.statistics
        advantage = "" if name == "policy" else _interval(each.policy_advantage, "+")
        rates.append([label, _interval(each.certainty_equivalent), advantage])
        shares = {key: percent(value, 0 if key == "turnover" else 1) for key, value in figures.items()}
        risks = [fixed(figures["sharpe_ratio"]), shares["max_drawdown"], shares["turnover"]]
        others.append([label, shares["growth"], shares["volatility"], *risks])
        if date := outcome.ruin(name):
            notes.append(f"RUINED in {date}: {label}. Its figures end there, and it has no certainty equivalent.")
        if each.account.missing:
            missing = counted(each.account.missing, "missing return")
            notes.append(f"The {label} met {missing} of held assets, and earned the risk-free rate on each.")
    if not outcome.is_converged:
        counts = f"{outcome.count('failed')} failed and {outcome.count('not_converged')} did not converge"
        notes.append(f"Of {counted(len(outcome.refits), 'refit')}, {counts}.")
    if doubted := sum(bool(refit.fitted and refit.record.note) for refit in outcome.refits):
        notes.append(f"The calibration gave warnings in {counted(doubted, 'refit')}: see refits.csv.")
    measure = ""
    if outcome.history.relative_to is not None:
        index = printable(outcome.history.relative_to)
        measure = f" relative to {index},"
        notes.insert(0, f"The Sharpe ratio alone is over cash, and not relative to {index}.")
        if gaps := outcome.missing_relative_returns:
            notes.append(f"{index} is missing in {counted(gaps, 'period')}: the portfolio that hedges it stands in.")
    elif any(refit.fitted and refit.fitted.policy.relative_to for refit in outcome.refits):
        notes.append("These figures are nominal: assumptions.inflation has no history. Give one as data.relative_to.")
    heading = (
        f"Out of sample from {outcome.dates[0]} to {outcome.dates[-1]}, in yearly rates{measure} "
        f"after costs of {1e4 * outcome.rules.cost:g} bp{' and before spending' * (outcome.spending is not None)}:"
    )
    reading = (
        f"The certainty equivalent judges wealth over spans of {outcome.span_years:.3g} years. "
        f"In brackets are {LEVEL:.0%} bootstrap intervals.\nAn advantage whose interval holds 0 may be luck. "
        "The certainty equivalent is a continuous rate."
    )
    return "\n\n".join([heading, _aligned(rates), _aligned(others), *_spending(outcome), "\n".join([reading, *notes])])


def _spending(outcome: Outcome) -> list[str]:
    """The paragraphs on spending, if there is any."""
    if (shares := outcome.spending) is None:
        return []
    share = f"{percent(shares.mean(), 2)} of its wealth a year"
    if shares.min() < shares.max():
        share += f" on average, by the policy's rule ({percent(shares.min(), 2)} to {percent(shares.max(), 2)})"
    rows = [["", "growth after spending", "largest fall in spending"]]
    for name, each in outcome.strategies.items():
        figures = (each.statistics[key] for key in ("growth_after_spending", "max_spending_fall"))
        rows.append([STRATEGIES[name], *(percent(figure, 1) for figure in figures)])
    return [f"Each strategy spent {share}:", _aligned(rows)]


def _interval(rate: Interval, sign: str = "") -> str:
    ends = f" [{percent(rate.lower, 2, sign)}, {percent(rate.upper, 2, sign)}]" if math.isfinite(rate.lower) else ""
    return percent(rate.estimate, 2, sign) + ends


def _aligned(rows: list[list[str]]) -> str:
    return "\n".join(line.rstrip() for line in aligned(rows, gap=3))
