"""The one loop, for portfolios and for any diffusion: iterate until the engine is done, then let it finish."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from scapi.iteration.forecast import MeteredRunner
from scapi.iteration.portfolio import PortfolioEngine
from scapi.iteration.records import Observer, Result
from scapi.iteration.state import State
from scapi.problem.settings import Settings
from scapi.shards.runner import Runner
from scapi.shards.worker import available_cores

if TYPE_CHECKING:
    from scapi.problem import Problem

R_co = TypeVar("R_co", covariant=True)


class Engine(Protocol[R_co]):
    """Its state is all that one iterate hands to the next, and has the `iterates` so far."""

    settings: Settings

    def start(self) -> Any: ...

    def is_final(self, state: Any) -> bool: ...

    def path_steps_left(self, state: Any) -> float:
        """A guess, with those of `finish`."""

    def advance(self, state: Any, runner: MeteredRunner, pool: Executor) -> Any:
        """Raises FloatingPointError if the iteration cannot go on."""

    def finish(self, state: Any, runner: MeteredRunner, breakdown: FloatingPointError | None) -> R_co:
        """Make the output policy from the last sound state, and value it."""


def run_engine(engine: Engine[R_co], runner: Runner, observers: Sequence[Observer] = (), state: Any = None) -> R_co:
    """Given the state after some iterate, it goes on exactly as the run that got there would have."""
    # Threaded BLAS rounds differently for each number of cores, so the driver spreads whole knots over them instead.
    with threadpool_limits(1), fitting_pool(engine.settings) as pool:
        state, metered, breakdown = state or engine.start(), MeteredRunner(runner, observers), None
        while not engine.is_final(state):
            metered.expect("iterating", engine.path_steps_left(state))
            try:
                state = engine.advance(state, metered, pool)
            except FloatingPointError as error:
                breakdown = error
                break
            for observer in observers:
                observer.on_state(state)
                observer.on_iterate(state.iterates[-1])
        result: Any = engine.finish(state, metered, breakdown)
        for observer in observers:
            observer.on_result(result)
    return result


def run_loop(
    problem: Problem, runner: Runner, observers: Sequence[Observer] = (), state: State | None = None
) -> Result:
    return run_engine(PortfolioEngine(problem), runner, observers, state)


def fitting_pool(settings: Settings) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(settings.threads or available_cores(), "scapi-fit")
