"""How far errors in the parameters move today's weights: resample, recalibrate and solve, side by side."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from scapi.data.calibration import Calibration, estimate
from scapi.data.mandate import Mandate
from scapi.errors import ScapiError
from scapi.loop.records import Observer
from scapi.outputs.progress import ProgressDisplay
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.engine import run_loop
from scapi.portfolio.iteration.budget import with_features
from scapi.portfolio.iteration.state import State
from scapi.problem import Problem
from scapi.problem.messages import counted
from scapi.problem.settings import Recipe
from scapi.runs.side_by_side import side_by_side
from scapi.workers.placement import Placement, Workers

# Parameter error moves weights by tens of percent of wealth, and a draw's certificate is not read.
LOOSE_TOLERANCE = 0.02
FEWEST_CERTIFICATE_PATHS = 256


@dataclass(frozen=True)
class Bootstrap:
    """Today's weights at the estimated parameters, and at those of each resampled history."""

    weights: pd.Series  # today's, at the point estimate
    draws: pd.DataFrame  # a row for each draw that was solved, and a column an asset
    failures: dict[int, str]  # why, by draw
    spending: pd.Series | None = None  # today's share where it is chosen optimally, by draw; the estimate's is draw 0

    @property
    def turnover(self) -> pd.Series:
        """By draw, the sum of the absolute changes from the point estimate's weights."""
        return (self.draws - self.weights).abs().sum(axis="columns")


class _Today(NamedTuple):
    weights: pd.Series
    spending: float


def run_bootstrap(mandate: Mandate, calibration: Calibration, draws: int, placement: Placement) -> Bootstrap:
    """Solve the estimate and each draw, which depends only on the seed and its number. A failure is recorded."""
    point = _loosened(mandate.problem(calibration))
    display = ProgressDisplay(True, draws + 1)
    display.say(f"Solving the estimate and {counted(draws, 'draw')}")
    with display, side_by_side(placement, point, display.say) as (workers, threads, stop):

        def solve(number: int) -> _Today | str:
            try:
                problem = _drawn(mandate, calibration, number) if number else point
                return _today(problem, workers, stop, display.bar_mover(str(number)))
            except ScapiError as error:
                return str(error)
            finally:
                display.finish(str(number))

        outcomes = threads.map(solve, range(draws + 1))
        if isinstance(estimated := next(outcomes), str):
            raise ScapiError(f"The estimate itself could not be solved: {estimated}")
        by_draw = dict(enumerate(outcomes, 1))
    failures = {number: outcome for number, outcome in by_draw.items() if isinstance(outcome, str)}
    if len(failures) == draws:
        raise ScapiError(f"None of the {counted(draws, 'draw')} could be solved. The first: {failures[1]}")
    solved = {number: outcome for number, outcome in by_draw.items() if not isinstance(outcome, str)}
    weights = {number: each.weights.reindex(estimated.weights.index, fill_value=0.0) for number, each in solved.items()}
    spending = pd.Series({number: each.spending for number, each in ({0: estimated} | solved).items()})
    optimal = point.investor.spends_optimally
    return Bootstrap(estimated.weights, pd.DataFrame(weights).T, failures, spending if optimal else None)


def _drawn(mandate: Mandate, calibration: Calibration, number: int) -> Problem:
    history = calibration.resampled(np.random.default_rng([mandate.solver.seed, number]))
    drawn = estimate(history, calibration.shrinkage, hold_roots=True)
    return _loosened(mandate.problem(replace(drawn, start=calibration.start)))  # today's state is known


def _loosened(problem: Problem) -> Problem:
    tolerance = problem.solver.tolerance or LOOSE_TOLERANCE
    return problem.with_settings(tolerance=tolerance, certificate_paths=FEWEST_CERTIFICATE_PATHS, reference="none")


def _today(problem: Problem, workers: Workers, *observers: Observer) -> _Today:
    with workers.runner(problem) as runner:
        result = run_loop(problem, runner, observers, _small_start(problem))
    if result.status != "converged":
        raise ScapiError(f"not converged after {counted(result.iterations, 'iteration')}. Raise solver.iterations.")
    return _Today(result.policy.holdings()["weight"], float(result.policy.spending()[0]))


def _small_start(problem: Problem) -> State | None:
    """A small first budget, which grows if need be. The usual one is sized for a far tighter tolerance."""
    if not problem.market.factors or problem.solver.recipe != "default":
        return None
    model, recipe = Dynamics.of(problem), Recipe.of(problem.solver)
    state = State.myopic(model, recipe)
    small = replace(state.budget, anchors=64, knots=4)
    return replace(state, budget=with_features(small, small.features // 2, model, recipe))
