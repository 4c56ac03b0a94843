"""The portfolio engine as the loop sees it: iterate to the plateau, make the output policy, and certify it."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from scapi.errors import ScapiError
from scapi.loop.iteration import run_engine
from scapi.loop.jobs import MeteredRunner, Runner
from scapi.loop.records import Observer
from scapi.numerics.fields.field import Field
from scapi.portfolio.aims import ACCEPTABLE_LOSS, aims_at_loss
from scapi.portfolio.blend import Blend
from scapi.portfolio.certificate import certify, certify_myopic, is_myopic_optimal, usual_path_steps
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.iteration.first_field import first_state
from scapi.portfolio.iteration.state import State
from scapi.portfolio.iteration.step import advance
from scapi.portfolio.policy import Policy
from scapi.portfolio.result import Result
from scapi.problem.settings import Recipe

if TYPE_CHECKING:
    from scapi.portfolio.reference.yardstick import Yardstick
    from scapi.problem import Problem


FRONTIER = 7.0  # stationary standard deviations beyond the start and the usual states; hardly a path gets there
FAR_OUT = 1e3  # stationary standard deviations, where every limit that can bind does


class PortfolioEngine:
    """The `Engine` of a power-utility portfolio problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.settings, self._recipe = problem, problem.solver, Recipe.of(problem.solver)
        self._seconds_to_start = 0.0  # they count as the first iterate's

    @cached_property
    def _model(self) -> Dynamics:
        return Dynamics.of(self.problem)

    @property
    def _needs_no_iterate(self) -> bool:
        """Whether the myopic policy is the answer. With log utility a user may still ask for a number of iterates."""
        return is_myopic_optimal(self._model) and not (self._model.factors and self.settings.stop == "iterations")

    def start(self) -> State:
        if self._needs_no_iterate:
            return State.myopic(self._model, self._recipe)
        began = time.perf_counter()
        state = first_state(self._model, self._recipe)
        self._seconds_to_start = time.perf_counter() - began
        return state

    def is_final(self, state: State) -> bool:
        return self._needs_no_iterate or state.ending(self._model, self._recipe) is not None

    def path_steps_left(self, state: State) -> float:
        return state.path_steps_left(self._recipe) + usual_path_steps(self._model, state.budget.steps)

    def advance(self, state: State, runner: MeteredRunner, pool: Executor) -> State:
        yardstick = self._yardstick  # first, so that a reference that fails wastes no iterate
        state = advance(state, self._model, self._recipe, runner, pool)
        *before, last = state.iterates
        measured: dict[str, Any] = {} if before else {"seconds": last.seconds + self._seconds_to_start}
        if yardstick:
            measured |= {f"error_{law}": error for law, error in yardstick.errors(self._policy(state)).items()}
        return replace(state, iterates=(*before, replace(last, **measured)))

    def finish(self, state: State, runner: MeteredRunner, breakdown: FloatingPointError | None) -> Result:
        """Certify the output. After a breakdown, the last sound field is still a feasible policy."""
        model, policy, steps = self._model, self._policy(state), state.budget.steps
        if is_myopic_optimal(model):
            exact = certify_myopic(model, self.settings.seed)
            return Result(self.problem, policy, "converged", exact, exact, state.iterates, weight_error=0.0)
        runner.expect("certifying", usual_path_steps(model, steps))
        certificate, myopic, myopic_level = certify(model, policy.field, steps, self.settings, runner, policy.blend)
        converged = state.has_converged(self._recipe) and math.isfinite(certificate.gap)
        ending = state.ending(model, self._recipe) or "overflow"
        if converged and aims_at_loss(model, self._recipe) and certificate.gap > ACCEPTABLE_LOSS:
            converged, ending = False, "work"  # it stopped on the word of a small sample, or could afford no more
        result = Result(
            self.problem,
            policy,
            "converged" if converged else "not_converged",
            certificate,
            myopic,
            state.iterates,
            first_field=state.first_field,
            weight_error=state.weight_error(self._recipe),
            ending=ending,
            fell_back=bool(state.better_held(self._recipe)),
        )
        return self._myopic_instead(result, myopic_level) if state.held and _loses_to_myopic(result) else result

    def _myopic_instead(self, result: Result, level: Field) -> Result:
        policy = replace(result.policy, field=self._model.zero_field(), blend=None)
        if self._model.annuity:  # it spends as it did when it was certified
            policy = replace(result.policy, field=level, blend=Blend.myopic(self._model))
        changes: dict[str, Any] = {"status": "not_converged", "weight_error": math.nan, "fell_back": True}
        return replace(result, policy=policy, certainty_equivalent=result.myopic, **changes)

    def _policy(self, state: State) -> Policy:
        market, model, (field, blend) = self.problem.market, self._model, state.output(self._recipe)
        is_tanh = field.features.units and field.features.can_guide
        frontier = FRONTIER + float(np.linalg.norm(model.start)) + model.factors**0.5 if is_tanh else math.inf
        against = market.relative_to.name if market.relative_to else None
        return Policy(market.assets, market.factors, self.problem.start, model, field, blend, frontier, against)

    @cached_property
    def _yardstick(self) -> Yardstick | None:
        if self.settings.reference == "none":
            return None
        from scapi.portfolio.reference.optimum import solve
        from scapi.portfolio.reference.yardstick import Yardstick

        try:
            return Yardstick(self.problem, solve(self.problem, self.settings.reference))
        except ScapiError as error:
            raise type(error)(f"solver.reference: {error} Set solver.reference to none to run without it.") from None


def _loses_to_myopic(result: Result) -> bool:
    """Whether the myopic policy is surely better, or has a bound where this one may be ruinous."""
    ours, myopic = result.certainty_equivalent, result.myopic
    if not math.isfinite(myopic.lower):
        return False
    if math.isfinite(ours.lower):
        return myopic.lower > ours.estimate + (ours.estimate - ours.lower)
    return _has_unbounded_weights(result.policy) or not myopic.lower <= ours.estimate


def _has_unbounded_weights(policy: Policy) -> bool:
    """Whether the weights still grow far out along some factor. Only then can the expected utility be −∞."""
    axes = FAR_OUT * np.vstack([np.eye(policy.model.factors), -np.eye(policy.model.factors)])
    far, farther = (np.abs(policy.model.greedy(x, policy.field.at_time(0.0, x))[0]).max() for x in (axes, 10 * axes))
    return bool(farther > 2 * far)


def run_loop(
    problem: Problem, runner: Runner, observers: Sequence[Observer] = (), state: State | None = None
) -> Result:
    """Solve a portfolio problem on this runner."""
    return run_engine(PortfolioEngine(problem), runner, observers, state)
