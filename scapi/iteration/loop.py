"""The one loop: iterate to the plateau, make the output policy from its fields, and certify that policy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from scapi.adjoints.blend import Blend
from scapi.adjoints.model import Model
from scapi.errors import ScapiError
from scapi.fields.field import Field
from scapi.iteration.certificate import certify, certify_merton, usual_path_steps
from scapi.iteration.forecast import MeteredRunner
from scapi.iteration.policy import Policy
from scapi.iteration.records import Observer, Result, Status
from scapi.iteration.step import State, advance
from scapi.problem.recipe import Recipe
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


def fitting_pool(problem: Problem) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(problem.solver.threads or available_cores(), "scapi-fit")


def _solve(
    problem: Problem, model: Model, runner: Runner, observers: Sequence[Observer], state: State | None
) -> Result:
    metered, recipe = MeteredRunner(runner, observers), Recipe.of(problem.solver)
    state, judged = state or State.myopic(model, recipe), _judge(problem, model, recipe)
    with fitting_pool(problem) as pool:
        while not state.is_final(recipe):
            metered.expect("iterating", state.path_steps_left(recipe) + usual_path_steps(state.budget.steps))
            try:
                state = judged(advance(state, model, recipe, metered, pool))
            except FloatingPointError:
                break  # the last sound field is still a feasible policy
            for observer in observers:
                observer.on_state(state)
                observer.on_iterate(state.iterates[-1])
    field, blend = state.output(recipe)
    metered.expect("certifying", usual_path_steps(state.budget.steps))
    certificate, myopic = certify(model, field, state.budget.steps, problem.solver, metered, blend)
    status: Status = "converged" if state.has_converged(recipe) else "not_converged"
    return Result(problem, _policy(problem, model, field, blend), status, certificate, myopic, state.iterates)


def _judge(problem: Problem, model: Model, recipe: Recipe) -> Callable[[State], State]:
    """Adds to the last iterate the true errors of the policy that the run would return, if there is a reference."""
    if problem.solver.reference == "none":
        return lambda state: state
    from scapi import reference

    try:
        yardstick = reference.Yardstick(problem, reference.solve(problem, problem.solver.reference))
    except ScapiError as error:
        raise type(error)(f"solver.reference: {error} Set solver.reference to none to run without it.") from None

    def judged(state: State) -> State:
        by_law = yardstick.errors(_policy(problem, model, *state.output(recipe)))
        errors: dict[str, Any] = {f"error_{law}": error for law, error in by_law.items()}
        return replace(state, iterates=(*state.iterates[:-1], replace(state.iterates[-1], **errors)))

    return judged


def _solve_merton(problem: Problem, model: Model) -> Result:
    certificate = certify_merton(model)
    return Result(
        problem, _policy(problem, model, Field.zero(model.horizon, 0)), "converged", certificate, certificate, ()
    )


def _policy(problem: Problem, model: Model, field: Field, blend: Blend | None = None) -> Policy:
    return Policy(problem.market.assets, problem.market.factors, problem.start, model, field, blend)
