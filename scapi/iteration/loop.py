"""The one loop: iterate to the plateau, average its fields, and certify the policy that is greedy for the mean."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from scapi.adjoints.model import Model
from scapi.fields.field import Field
from scapi.iteration.certificate import certify, certify_merton, usual_path_steps
from scapi.iteration.forecast import MeteredRunner
from scapi.iteration.policy import Policy
from scapi.iteration.records import Observer, Result, Status
from scapi.iteration.step import State, advance
from scapi.problem.settings import Settings
from scapi.shards.runner import Runner
from scapi.shards.worker import available_cores

if TYPE_CHECKING:
    from scapi.problem import Problem


def run_loop(
    problem: Problem, runner: Runner, observers: Sequence[Observer] = (), state: State | None = None
) -> Result:
    """Given the state after some iterate, it goes on exactly as the run that got there would have."""
    # Threaded BLAS rounds differently for each number of cores, so the driver spreads whole knots over them instead.
    with threadpool_limits(1):
        model = Model.of(problem)
        result = _solve(problem, model, runner, observers, state) if model.factors else _solve_merton(problem, model)
        for observer in observers:
            observer.on_result(result)
    return result


def _solve(
    problem: Problem, model: Model, runner: Runner, observers: Sequence[Observer], state: State | None
) -> Result:
    metered = MeteredRunner(runner, observers)
    state = _iterate(state or State.myopic(model, problem.solver), model, problem.solver, metered, observers)
    field = state.plateau.mean() if state.plateau.fields else state.field
    metered.expect("certifying", usual_path_steps(state.budget.steps))
    certificate, myopic = certify(model, field, state.budget.steps, problem.solver, metered)
    status: Status = "converged" if state.plateau.complete else "not_converged"
    return Result(problem, _policy(problem, model, field), status, certificate, myopic, state.iterates)


def _iterate(
    state: State, model: Model, settings: Settings, runner: MeteredRunner, observers: Sequence[Observer]
) -> State:
    with ThreadPoolExecutor(settings.threads or available_cores(), "scapi-fit") as pool:
        while not state.plateau.complete and len(state.iterates) < settings.iterations:
            runner.expect("iterating", state.path_steps_left(settings) + usual_path_steps(state.budget.steps))
            try:
                state = advance(state, model, settings, runner, pool)
            except FloatingPointError:
                break  # the last sound field is still a feasible policy
            for observer in observers:
                observer.on_state(state)
                observer.on_iterate(state.iterates[-1])
    return state


def _solve_merton(problem: Problem, model: Model) -> Result:
    certificate = certify_merton(model)
    return Result(
        problem, _policy(problem, model, Field.zero(model.horizon, 0)), "converged", certificate, certificate, ()
    )


def _policy(problem: Problem, model: Model, field: Field) -> Policy:
    return Policy(problem.market.assets, problem.market.factors, problem.start, model, field)
