"""The sections of a portfolio's report: a summary for a trustee, and then the technical part."""

from typing import Any

from scapi.outputs.report import Section, audit, positions
from scapi.outputs.report.assumptions import assumptions, cautions
from scapi.outputs.report.convergence import convergence
from scapi.outputs.report.history import factors
from scapi.outputs.report.limits import limits
from scapi.outputs.report.outcomes import outcomes
from scapi.outputs.report.policies import comparison, model_risk
from scapi.outputs.report.responses import responses
from scapi.outputs.report.spending import spending
from scapi.outputs.report.trading import trading
from scapi.outputs.view import ResultView
from scapi.portfolio.analysis.returns import implied_returns
from scapi.portfolio.result import Result


def summary(result: Result) -> list[Section]:
    before = ", before trading costs" if result.trading else ""
    return [
        ("assumptions", "What is assumed", lambda: assumptions(result)),
        ("holdings", "What to hold today", lambda: positions.holdings(result)),
        ("comparison", f"What to expect if the model is right{before}", lambda: comparison(result)),
        ("model_risk", f"If the model is wrong{before}", lambda: model_risk(result)),
        ("cautions", "Warnings about the model", lambda: cautions(result.problem)),
    ]


def sections(result: Result, view: ResultView) -> list[Section]:
    return [
        ("certificate", "The certificate", dict),
        ("trading", "After trading costs", lambda: trading(result)),
        ("convergence", "Convergence", lambda: convergence(view)),
        ("today", "Today's weights in full", lambda: positions.today(result)),
        ("hedging", "Myopic and hedging demand", lambda: positions.hedging(result)),
        ("returns", "Expected returns", lambda: _returns(result)),
        ("factors", "Where the factors stand", lambda: factors(result)),
        ("responses", "How the weights respond", lambda: responses(result)),
        ("spending", "What to spend", lambda: spending(result)),
        ("limits", "Constraints", lambda: limits(result)),
        (
            "outcomes",
            "Simulated wealth and spending" if view.basis.spending else "Simulated wealth",
            lambda: outcomes(result),
        ),
        ("audit", "The κ audit", lambda: audit.section(result.audit)),
    ]


def _returns(result: Result) -> dict[str, Any]:
    implied = implied_returns(result.problem)
    abridged = implied.abridged(positions.MOST_HELD)
    return dict(zip(("highest", "lowest", "left_out"), abridged, strict=True), implied=implied)
