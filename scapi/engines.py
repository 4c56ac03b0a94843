"""The one place that picks between the two engines: a portfolio's, and the generic one of a `Diffusion`.

The generic engine is imported only where it runs, so that a portfolio never waits for PyTorch.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from scapi.errors import InputError
from scapi.loop.jobs import MeteredRunner, Runner
from scapi.portfolio.analysis.returns import ImpliedReturns, implied_returns
from scapi.portfolio.audit.design import Design
from scapi.portfolio.audit.running import run_audit
from scapi.portfolio.engine import PortfolioEngine
from scapi.portfolio.result import Result
from scapi.problem.messages import counted, with_article

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion
    from scapi.diffusion.result import DiffusionResult
    from scapi.loop.iteration import Engine
    from scapi.loop.records import Observer
    from scapi.portfolio.findings import Bank
    from scapi.problem import Problem

    AnyProblem = Problem | Diffusion
    AnyResult = Result | DiffusionResult

_ADVICE = {  # by a portfolio's ending, unless it ran out of iterations
    "work": "More accuracy was dear, so it stopped. Set solver.tolerance to have it go on, whatever the cost",
    "overflow": "Its paths overflowed: raise solver.steps, shorten the horizon, or bound the positions",
    "plateau": "It settled on a poor policy. Leave solver.tangent and the budgets at their defaults",
}

logger = logging.getLogger("scapi")


def engine_for(problem: AnyProblem) -> Engine[AnyResult]:
    if problem.kind == "portfolio":
        return PortfolioEngine(problem)
    from scapi.diffusion.engine import DiffusionEngine

    return DiffusionEngine(problem)


def audited(result: AnyResult, runner: Runner, observers: Sequence[Observer], done: Sequence[Bank]) -> AnyResult:
    """The result with its audit. done: the banks of a portfolio's audit that need not be run again."""
    if isinstance(result, Result):
        return run_audit(result, runner, observers, done)
    from scapi.diffusion.audit import PATH_STEPS, audit_adjoints
    from scapi.diffusion.budget import effort

    metered = MeteredRunner(runner, observers)
    metered.expect("auditing", 2 * PATH_STEPS / effort(result.problem))  # a guess: frozen, and reacting
    result = audit_adjoints(result, metered)
    for observer in observers:
        observer.on_audit(result)
    return result


def may_iterate(problem: AnyProblem) -> bool:
    """Whether solving it can take iterates. A portfolio without factors is one QP."""
    return problem.kind == "diffusion" or len(problem.market.factors) > 0


def has_shards(problem: AnyProblem) -> bool:
    """Whether its run simulates paths. A trading rule's fit does so without factors too, since holdings drift."""
    return may_iterate(problem) or (problem.kind == "portfolio" and problem.trading is not None)


def describe(problem: AnyProblem) -> str:
    """The problem's name and sizes, in one line."""
    if problem.kind == "diffusion":
        sizes = ((problem.states, "state"), (problem.noises, "noise"), (len(problem.action_names), "action"))
        return f"{problem.name}: {', '.join(counted(*size) for size in sizes)}, a horizon of {problem.horizon:g}"
    market, investor = problem.market, problem.investor
    return (
        f"{problem.name}: {counted(len(market.assets), 'asset')}, {counted(len(market.factors), 'factor')}, "
        f"{with_article(investor.horizon)}-year horizon, risk aversion {investor.risk_aversion:g}"
    )


def require_possible(problem: AnyProblem, audit: bool) -> None:
    """Refuse, before any work, an audit or a reference that does not apply."""
    if problem.kind == "diffusion":  # each can be audited, and its settings were checked when it was made
        return
    if audit:
        Design.of(problem)
    if problem.solver.reference != "none":
        from scapi.portfolio.reference.optimum import choose

        try:
            choose(problem, problem.solver.reference)
        except InputError as error:
            raise InputError(f"{problem.name}: solver.reference: {error}") from None


def expected_returns(problem: AnyProblem) -> ImpliedReturns | None:
    """What a portfolio's market implies. A diffusion's units are its own, so it has nothing to show or to doubt."""
    return implied_returns(problem) if problem.kind == "portfolio" else None


def warn_of_outcome(result: AnyResult, subject: str) -> None:
    """If the run did not converge, say what its policy is worth and what to change. subject: what to call the run."""
    if result.status == "converged":
        return
    worth, advice = "and may be far from the best", "Raise solver.iterations; with --resume it goes on from here"
    if (evaluation := result.problem.solver.evaluation) != "current":
        advice = f"With solver.evaluation at {evaluation} no run does, as only the first policy is simulated"
    if isinstance(result, Result):
        is_certified, advice = math.isfinite(result.certainty_equivalent.gap), _ADVICE.get(result.ending, advice)
        worth = (
            "and the certificate says how far off it may be" if is_certified else "but there is no bound on its loss"
        )
    elif result.faults:
        logger.warning(f"{subject} did not converge. {' '.join(result.faults)}")
        return
    iterations = counted(result.iterations, "iteration")
    logger.warning(f"{subject} did not converge in {iterations}. Its policy is feasible, {worth}. {advice}.")
