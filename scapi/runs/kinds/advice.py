"""What both kinds of run say when their iterations ran out."""

from scapi.problem.settings import Settings


def advice_on_iterations(settings: Settings) -> str:
    if settings.evaluation == "current":
        return "Raise solver.iterations; with --resume it goes on from here"
    return f"With solver.evaluation at {settings.evaluation} no run does, as only the first policy is simulated"
