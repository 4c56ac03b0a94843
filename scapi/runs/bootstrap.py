"""How far errors in the parameters move today's weights: resample, recalibrate and solve, side by side."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from scapi.data.calibration import Calibration, estimate
from scapi.data.mandate import Mandate
from scapi.errors import ScapiError
from scapi.loop.records import Observer, Progress, Stop
from scapi.outputs.progress import ProgressDisplay
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.engine import run_loop
from scapi.portfolio.iteration.budget import with_features
from scapi.portfolio.iteration.state import State
from scapi.problem import Problem
from scapi.problem.messages import counted
from scapi.problem.settings import Recipe
from scapi.workers.placement import Placement, Workers

# Parameter error moves weights by tens of percent of wealth, and a draw's certificate is not read.
LOOSE_TOLERANCE = 0.02
FEWEST_CERTIFICATE_PATHS = 256


@dataclass(frozen=True)
class Bootstrap:
    weights: pd.Series  # today's, at the point estimate
    draws: pd.DataFrame  # a row for each draw that was solved, and a column an asset
    failures: dict[int, str]  # why, by draw

    @property
    def turnover(self) -> pd.Series:
        """By draw, the sum of the absolute changes from the point estimate's weights."""
        return (self.draws - self.weights).abs().sum(axis="columns")


def run_bootstrap(mandate: Mandate, calibration: Calibration, draws: int, placement: Placement) -> Bootstrap:
    """A draw that cannot be solved is recorded, and the rest go on. A draw depends only on the seed and its number."""
    point = _loosened(mandate.problem(calibration))
    with ExitStack() as stack:
        display = stack.enter_context(ProgressDisplay(True, draws + 1))
        display.say(f"Solving the estimate and {counted(draws, 'draw')}")
        stack.enter_context(threadpool_limits(1))  # or the first solve to end would restore the threads for the others
        threads = stack.enter_context(ExitStack())  # joined after the workers end, so that none waits for a shard
        workers = stack.enter_context(placement.start(point, display.say))
        pool, stop = ThreadPoolExecutor(workers.runs_at_once, "scapi-draw"), Stop()
        threads.callback(pool.shutdown, cancel_futures=True)
        stack.callback(stop.set)

        def solve(number: int) -> pd.Series | str:
            try:
                problem = _drawn(mandate, calibration, number) if number else point
                return _weights_today(problem, workers, stop, _BarMover(display, str(number)))
            except ScapiError as error:
                return str(error)
            finally:
                display.finish(str(number))

        outcomes = pool.map(solve, range(draws + 1))
        if isinstance(weights := next(outcomes), str):
            raise ScapiError(f"The estimate itself could not be solved: {weights}")
        by_draw = dict(enumerate(outcomes, 1))
    failures = {number: outcome for number, outcome in by_draw.items() if isinstance(outcome, str)}
    if len(failures) == draws:
        raise ScapiError(f"None of the {counted(draws, 'draw')} could be solved. The first: {failures[1]}")
    solved = {
        number: outcome.reindex(weights.index, fill_value=0.0)
        for number, outcome in by_draw.items()
        if not isinstance(outcome, str)
    }
    return Bootstrap(weights, pd.DataFrame(solved).T, failures)


def _drawn(mandate: Mandate, calibration: Calibration, number: int) -> Problem:
    history = calibration.resampled(np.random.default_rng([mandate.solver.seed, number]))
    drawn = estimate(history, calibration.shrinkage, hold_roots=True)
    return _loosened(mandate.problem(replace(drawn, start=calibration.start)))  # today's state is known


def _loosened(problem: Problem) -> Problem:
    tolerance = problem.solver.tolerance or LOOSE_TOLERANCE
    return problem.with_settings(tolerance=tolerance, certificate_paths=FEWEST_CERTIFICATE_PATHS, reference="none")


def _weights_today(problem: Problem, workers: Workers, *observers: Observer) -> pd.Series:
    with workers.runner(problem) as runner:
        result = run_loop(problem, runner, observers, _small_start(problem))
    if result.status != "converged":
        raise ScapiError(f"not converged after {counted(result.iterations, 'iteration')}. Raise solver.iterations.")
    return result.policy.holdings()["weight"]


def _small_start(problem: Problem) -> State | None:
    """The usual first budget is sized for a far tighter tolerance. This one grows if the errors call for it."""
    if not problem.market.factors or problem.solver.recipe != "default":
        return None
    model, recipe = Dynamics.of(problem), Recipe.of(problem.solver)
    state = State.myopic(model, recipe)
    small = replace(state.budget, anchors=64, knots=4)
    return replace(state, budget=with_features(small, small.features // 2, model, recipe))


class _BarMover(Observer):
    """Moves the bar, without a line for each iterate."""

    def __init__(self, display: ProgressDisplay, label: str) -> None:
        self._display, self._label = display, label

    def on_progress(self, progress: Progress) -> None:
        self._display.advance(self._label, progress)
