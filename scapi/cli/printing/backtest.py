"""A backtest's result as plain lines."""

from scapi.outputs.text import aligned, fixed, percent, printable, shortened
from scapi.portfolio.backtest.caveats import caveats
from scapi.portfolio.backtest.outcome import Outcome
from scapi.portfolio.backtest.terms import cost_text
from scapi.runs.backtest_result import breach_flag, costs_cell, rate_text, reading, spending_cells, spending_text

LONGEST_LABEL = 40


def result_text(outcome: Outcome) -> str:
    measure = "" if outcome.history.relative_to is None else f" relative to {printable(outcome.history.relative_to)},"
    heading = (
        f"Out of sample from {outcome.dates[0]} to {outcome.dates[-1]}, in yearly rates{measure} "
        f"after costs of {cost_text(outcome.cost)}{' and before spending' * (outcome.spending is not None)}:"
    )
    notes = "\n".join([*reading(outcome), *map(printable, caveats(outcome))])
    return "\n\n".join([heading, _rates(outcome), *_promise(outcome), _others(outcome), *_spending(outcome), notes])


def _rates(outcome: Outcome) -> str:
    rows = [["", "certainty equivalent", f"the {outcome.lead}'s advantage", "its standard error"]]
    for name, each in outcome.strategies.items():
        gain = outcome.lead_advantage(name)
        advantage = ["", ""] if name == outcome.lead else [rate_text(gain, "+"), percent(gain.standard_error)]
        rows.append([_label(outcome, name), rate_text(each.certainty_equivalent), *advantage])
    return _aligned(rows)


def _promise(outcome: Outcome) -> list[str]:
    """The paragraph on what the refits expected of the policy, if that is in the test's own terms."""
    if not (promised := outcome.promised).size:
        return []
    promise, realized = percent(promised.mean()), outcome.strategies["policy"].certainty_equivalent.estimate
    if promised.size > 1:
        promise += f" on average ({percent(promised.min())} to {percent(promised.max())})"
    if outcome.trading:
        promise += " before costs"
    ending = "was ruined" if outcome.ruin("policy") else f"realized {percent(realized)}"
    return [f"The refits promised the policy a certainty equivalent of {promise}, and it {ending}."]


def _others(outcome: Outcome) -> str:
    target = [] if outcome.target is None else [f"target of {100 * outcome.target:zg}%"]
    rows = [
        [
            "",
            "growth",
            *target,
            "volatility",
            "Sharpe ratio",
            "max drawdown",
            "turnover",
            *costs_cell(outcome, "policy"),
        ]
    ]
    for name, each in outcome.strategies.items():
        figures, verdict = each.statistics, ["met" if outcome.met_target(name) else "missed"] if target else []
        growth = percent(figures["growth"], 2 if target else 1)  # a near miss must not round to the target
        risks = [percent(figures["volatility"], 1), fixed(figures["sharpe_ratio"]), percent(figures["max_drawdown"], 1)]
        trades = [percent(figures["turnover"], 0), *costs_cell(outcome, name).values()]
        rows.append([_label(outcome, name), growth, *verdict, *risks, *trades])
    return _aligned(rows)


def _label(outcome: Outcome, name: str) -> str:
    return shortened(outcome.label(name), LONGEST_LABEL) + breach_flag(outcome, name)


def _spending(outcome: Outcome) -> list[str]:
    """The paragraphs on spending, if there is any."""
    if outcome.spending is None:
        return []
    rows = [["", *spending_cells(outcome, "policy")]]
    rows += [[_label(outcome, name), *spending_cells(outcome, name).values()] for name in outcome.strategies]
    return [f"Each strategy spent {spending_text(outcome.spending)}:", _aligned(rows)]


def _aligned(rows: list[list[str]]) -> str:
    return "\n".join(line.rstrip() for line in aligned(rows, gap=3))
