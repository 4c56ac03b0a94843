"""A backtest's result as plain lines."""

from scapi.outputs.text import aligned, fixed, percent, printable, shortened
from scapi.portfolio.backtest.caveats import caveats
from scapi.portfolio.backtest.outcome import Outcome
from scapi.portfolio.backtest.realized import LEVEL
from scapi.portfolio.backtest.strategies import label_of
from scapi.runs.backtest_result import rate_text

LONGEST_LABEL = 40


def result_text(outcome: Outcome) -> str:
    measure = "" if outcome.history.relative_to is None else f" relative to {printable(outcome.history.relative_to)},"
    heading = (
        f"Out of sample from {outcome.dates[0]} to {outcome.dates[-1]}, in yearly rates{measure} "
        f"after costs of {1e4 * outcome.rules.cost:g} bp{' and before spending' * (outcome.spending is not None)}:"
    )
    reading = (
        f"The certainty equivalent judges wealth over spans of {outcome.span_years:.3g} years. "
        f"In brackets are {LEVEL:.0%} bootstrap intervals.\nAn advantage whose interval holds 0 may be luck. "
        "The certainty equivalent is a continuous rate."
    )
    notes = "\n".join([reading, *map(printable, caveats(outcome))])
    return "\n\n".join([heading, _rates(outcome), *_promise(outcome), _others(outcome), *_spending(outcome), notes])


def _rates(outcome: Outcome) -> str:
    rows = [["", "certainty equivalent", "the policy's advantage", "its standard error"]]
    for name, each in outcome.strategies.items():
        gain = each.policy_advantage
        advantage = ["", ""] if name == "policy" else [rate_text(gain, "+"), percent(gain.standard_error)]
        rows.append([_label(outcome, name), rate_text(each.certainty_equivalent), *advantage])
    return _aligned(rows)


def _promise(outcome: Outcome) -> list[str]:
    """The paragraph on what the refits expected of the policy, if that is in the test's own terms."""
    if not (promised := outcome.promised).size:
        return []
    promise, realized = percent(promised.mean()), outcome.strategies["policy"].certainty_equivalent.estimate
    if promised.size > 1:
        promise += f" on average ({percent(promised.min())} to {percent(promised.max())})"
    ending = "was ruined" if outcome.ruin("policy") else f"realized {percent(realized)}"
    return [f"The refits promised the policy a certainty equivalent of {promise}, and it {ending}."]


def _others(outcome: Outcome) -> str:
    target = [] if outcome.target is None else [f"target of {100 * outcome.target:zg}%"]
    rows = [["", "growth", *target, "volatility", "Sharpe ratio", "max drawdown", "turnover"]]
    for name, each in outcome.strategies.items():
        figures, verdict = each.statistics, ["met" if outcome.met_target(name) else "missed"] if target else []
        growth = percent(figures["growth"], 2 if target else 1)  # a near miss must not round to the target
        risks = [percent(figures["volatility"], 1), fixed(figures["sharpe_ratio"]), percent(figures["max_drawdown"], 1)]
        rows.append([_label(outcome, name), growth, *verdict, *risks, percent(figures["turnover"], 0)])
    return _aligned(rows)


def _label(outcome: Outcome, name: str) -> str:
    return shortened(label_of(name), LONGEST_LABEL) + " (breaks the mandate)" * bool(
        outcome.strategies[name].breach.periods
    )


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
        rows.append([_label(outcome, name), *(percent(figure, 1) for figure in figures)])
    return [f"Each strategy spent {share}:", _aligned(rows)]


def _aligned(rows: list[list[str]]) -> str:
    return "\n".join(line.rstrip() for line in aligned(rows, gap=3))
