"""What the terminal shows of an assessment: policies side by side, the risk that the model is wrong, and costs."""

import math
from collections.abc import Sequence

from scapi.charts.notebook import cash_name
from scapi.outputs.basis import Basis
from scapi.outputs.text import aligned, percent, printable, shortened
from scapi.portfolio import assessment as showing
from scapi.portfolio.after_costs import TradingOutcome, after_costs_notes, after_costs_rows, terms_text
from scapi.portfolio.assessment import Appraisal, Assessment, EstimationRisk
from scapi.problem.trading import TradingTerms

MOST_RANGES, LONGEST_NAME = 12, 40


def print_assessment(assessment: Assessment, basis: Basis) -> None:
    """Print a run's assessment. Without an `evaluation:` block there is nothing to compare, and it is a line or two."""
    if assessment.design:
        print_policies(assessment.policies, basis)
    if table := assessment.predictability:
        heading = "If the predictors count for less: certainty equivalents by predictability, where 1 is the model's"
        _print_table(heading, showing.predictability_rows(table))
        print(f"The least worst loss within the mandate: {printable(table.safest or 'unknown')}.\n")
    elif useless := assessment.useless:
        rate = f"is {showing.rate_text(useless)} {basis.unit()}"
        rate = rate if math.isfinite(useless.estimate) else "is unknown, and its loss may be infinite"
        print(f"If the predictors are useless, this policy's certainty equivalent {rate}.\n")
    if assessment.estimation:
        _print_estimation(assessment.estimation, assessment.policies[0], basis)


def print_policies(policies: Sequence[Appraisal], basis: Basis) -> None:
    _print_table(f"Policies compared, {basis.unit()}", showing.value_rows(policies))
    heading = showing.wealth_heading(policies[0]) + (", after spending" if basis.spending else "")
    _print_table(heading, showing.wealth_rows(policies))
    print("\n".join(map(printable, [*showing.breach_lines(policies), showing.UNITS])) + "\n")


def print_after_costs(outcome: TradingOutcome, terms: TradingTerms, basis: Basis) -> None:
    heading = f"Trading on {terms_text(terms)}.\nAfter costs, {basis.unit(after_costs=True)}"
    _print_table(heading, after_costs_rows(outcome))
    print("\n".join(after_costs_notes(outcome, terms)) + "\n")


def _print_estimation(risk: EstimationRisk, solved: Appraisal, basis: Basis) -> None:
    ranges = sorted(risk.ranges().items(), key=lambda each: -max(map(abs, (*each[1], solved.weights[each[0]]))))
    rows = [(asset, solved.weights[asset], *ends) for asset, ends in ranges[:MOST_RANGES]]
    rows.append((cash_name(risk.assets), 1 - sum(solved.weights.values()), *risk.cash_range()))
    cells = [[name, *(percent(share, 0) for share in shares)] for name, *shares in rows]
    more = f" ({MOST_RANGES} of {len(ranges):,} assets)" if len(ranges) > MOST_RANGES else ""
    heading = f"Today's weights, and the middle 90% of those from {len(risk.weights):,} resampled histories{more}"
    _print_table(heading, [["asset", "weight", "from", "to"], *cells])
    expected = "is unknown: too many draws could not be solved or valued"
    if math.isfinite(risk.expected):
        expected = (
            f"is about {percent(risk.expected)} {basis.unit()} (the draws' standard error is "
            f"{percent(risk.standard_error)}), where the model promises {percent(solved.certainty_equivalent.estimate)}"
        )
    print(f"Without the optimism of fitting, the certainty equivalent {expected}.\n")


def _print_table(heading: str, rows: showing.Rows) -> None:
    lines = aligned([shortened(name, LONGEST_NAME), *cells] for name, *cells in rows)
    print("\n".join([f"{heading}:", "", *lines, ""]))
