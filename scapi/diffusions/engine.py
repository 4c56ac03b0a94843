"""The generic engine, as the one loop sees it."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from typing import TYPE_CHECKING

import numpy as np

from scapi.adjoints.estimator import richardson
from scapi.adjoints.torch_settings import one_thread
from scapi.diffusions import faults
from scapi.diffusions.budget import Budget, effort, node_counts
from scapi.diffusions.policy import DiffusionPolicy
from scapi.diffusions.records import DiffusionResult, Value
from scapi.diffusions.rollouts import Rollouts, subdivided
from scapi.diffusions.state import Course, DiffusionState
from scapi.diffusions.step import advance, opened, output_rule
from scapi.iteration.forecast import MeteredRunner
from scapi.iteration.plateau import LENGTH
from scapi.iteration.records import Status
from scapi.problem.recipe import Recipe
from scapi.shards.streams import Purpose

if TYPE_CHECKING:
    from scapi.problem import Diffusion

SCORE = 3.3  # one-sided, beyond 99.9% with a few hundred pairs
VALUE_PATH_STEPS, FEWEST_PATHS, MOST_PATHS, SHARD_PATHS = 500_000, 64, 4096, 1024
REFINEMENT, FEWEST_STEPS = 3, 24  # of the value's coarse grid, beside the iterates'
USUAL_ITERATES = 8


class DiffusionEngine:
    def __init__(self, problem: Diffusion) -> None:
        self.problem, self.settings, self._recipe = problem, problem.solver, Recipe.of(problem.solver)

    def start(self) -> DiffusionState:
        return DiffusionState(Budget.first(self.problem), Course())

    def is_final(self, state: DiffusionState) -> bool:
        stops_early = self.settings.stop == "plateau" and self._has_converged(state)
        return stops_early or len(state.iterates) >= self._recipe.iterations

    def path_steps_left(self, state: DiffusionState) -> float:
        budget, done = state.budget, len(state.iterates)
        each = state.iterates[-1].path_steps if done else budget.anchors * self._recipe.paths * budget.knots**2
        iterates = LENGTH - len(state.plateau) + (0 if state.plateau else max(USUAL_ITERATES - done, 2))
        valuation = 3 * FEWEST_STEPS * (self.settings.certificate_paths or 0) or VALUE_PATH_STEPS / effort(self.problem)
        return each * max(min(iterates, self._recipe.iterations - done), 1) + valuation

    def advance(self, state: DiffusionState, runner: MeteredRunner, pool: Executor) -> DiffusionState:
        with one_thread():
            return advance(state, self.problem, self._recipe, runner, pool)

    def finish(
        self, state: DiffusionState, runner: MeteredRunner, breakdown: FloatingPointError | None
    ) -> DiffusionResult:
        with one_thread():
            state = opened(state, self.problem, self._recipe, runner)
        job = self._valuation(state)
        runner.expect("certifying", job.path_steps)
        sums = np.zeros(4)
        found: list[faults.Faults] = []
        for fine, coarse in runner.map(job):
            pairs = [paths.payoffs.reshape(-1, 2).mean(axis=1) for paths in (fine, coarse)]
            if not found:
                centre = pairs[0].mean()
            extrapolated = richardson(pairs[0], pairs[1], order=1) - centre
            sums += len(extrapolated), extrapolated.sum(), extrapolated @ extrapolated, np.sum(pairs[0] - pairs[1])
            found.append(fine.faults)
        troubles = faults.described(self.problem, found) or ((str(breakdown),) if breakdown else ())
        status: Status = "converged" if self._has_converged(state) and not troubles else "not_converged"
        policy = DiffusionPolicy(self.problem, job.rule)
        if np.hstack([batch.flags[faults.Kind.LEFT_DOMAIN] for batch in found]).mean() > faults.TOLERATED:
            centre = math.nan  # those paths were held at the edge, so their payoffs are not the model's
        return DiffusionResult(self.problem, policy, status, _value(centre, *sums), state.iterates, troubles)

    def _has_converged(self, state: DiffusionState) -> bool:
        return len(state.plateau) >= LENGTH and not self._recipe.pooled

    def _valuation(self, state: DiffusionState) -> Rollouts:
        assert state.survey
        problem, knots = self.problem, state.budget.knot_times(self.problem, self._recipe.knot_spacing)
        counts = node_counts(problem, knots, state.survey.speeds_between(knots))
        room = VALUE_PATH_STEPS / effort(problem) / 3
        finer = min(max(REFINEMENT, FEWEST_STEPS / counts.sum()), max(room / (FEWEST_PATHS * counts.sum()), 1))
        times = subdivided(knots, np.ceil(finer * counts).astype(int))
        paths = self.settings.certificate_paths or min(max(int(room / len(times)), FEWEST_PATHS), MOST_PATHS)
        shard = max(min(SHARD_PATHS, paths // 2, int(2**22 / (len(times) * problem.noises))) // 2, 1) * 2
        paths = shard * max(paths // shard, 1) if not self.settings.certificate_paths else paths // 2 * 2
        return Rollouts(output_rule(state), times, paths, shard, self.settings.seed, Purpose.CERTIFICATE, coupled=True)


def _value(centre: float, pairs: float, total: float, squares: float, grid_change: float) -> Value:
    mean = total / pairs
    allowance = SCORE * math.sqrt(max(squares / pairs - mean**2, 0) / (pairs - 1)) + abs(grid_change) / pairs
    if not math.isfinite(centre + mean + allowance):
        return Value(math.nan, -math.inf, math.inf)
    return Value(*(float(centre + mean + side * allowance) for side in (0, -1, 1)))
