"""What both kinds of run say when they did not converge."""

from scapi.portfolio.result import Result
from scapi.problem.settings import Settings


def advice_on_iterations(settings: Settings) -> str:
    if settings.evaluation == "current":
        return "Raise solver.iterations; with --resume it goes on from here"
    return f"With solver.evaluation at {settings.evaluation} no run does, as only the first policy is simulated"


def advice_on_ending(result: Result) -> str:
    return {
        "iterations": advice_on_iterations(result.problem.solver),
        "work": "More accuracy was dear, so it stopped. Set solver.tolerance to have it go on, whatever the cost",
        "overflow": "Its paths overflowed: raise solver.steps, shorten the horizon, or bound the positions",
        "plateau": "It settled on a poor policy. Leave solver.tangent and the budgets at their defaults",
    }[result.ending]
