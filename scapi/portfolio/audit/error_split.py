"""Split the error of a run's weights by its cause, by repeating the run's last iterate beside a precise one."""

import math
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from scapi.loop.iteration import PLATEAU_LENGTH
from scapi.loop.jobs import Runner
from scapi.loop.streams import Purpose
from scapi.numerics.fields.field import Field
from scapi.portfolio.blend import Blend
from scapi.portfolio.certificate import is_myopic_optimal
from scapi.portfolio.findings import ErrorSplit
from scapi.portfolio.iteration import fitting
from scapi.portfolio.iteration.budget import Budget, measure_feedback
from scapi.portfolio.iteration.fitting import Probes, diagnose
from scapi.portfolio.iteration.step import continuations
from scapi.portfolio.paths.continuations import Continuations
from scapi.portfolio.result import Result
from scapi.problem.settings import Recipe, Sampling

REPEATS = 4
MOST_ANCHORS = 4096  # of a repeat; the sampling error of more is scaled from it
ORACLE_ANCHORS, ORACLE_PATHS, ORACLE_REFINEMENT = 2048, 8, 2


def split_error(result: Result, pilot: Result, runner: Runner, pool: Executor) -> ErrorSplit:
    """The causes of the error. pilot: a default solution, which guides the oracle's paths and sets their steps."""
    model, field = result.policy.model, result.policy.field
    if is_myopic_optimal(model):
        return ErrorSplit(0.0, 0.0, 0.0, 0.0, 0.0, "With log utility the myopic policy is exact.")
    if not result.iterates:
        return ErrorSplit(math.nan, math.nan, math.nan, math.nan, math.nan, "No iterate finished: raise solver.steps.")
    recipe, last = Recipe.of(result.problem.solver), result.iterates[-1]
    policy = result.policy.blend or Blend.of(field)
    budget = Budget(last.anchors, last.features, last.knots, last.steps, grading=1, pace=field.pace)
    feedback = measure_feedback(model, field, budget, recipe.settings.seed)
    own = continuations(model, recipe, field, policy, budget, last.number, feedback)
    own = replace(
        own, knots=field.knots, anchors=min(last.anchors, MOST_ANCHORS), steps=last.steps, purpose=Purpose.ERROR_SPLIT
    )

    # The oracle fit: the run's features and knots, on targets with next to no noise or bias.
    steps = ORACLE_REFINEMENT * pilot.iterates[-1].steps
    precise = replace(
        own, anchors=ORACLE_ANCHORS, paths=ORACLE_PATHS, steps=steps, guide=pilot.policy.field, sampling=Sampling()
    )
    kept = fitting.first_anchors(precise, runner)
    probes = Probes.among(model, field.knots, kept, recipe.settings.tolerance, policy)
    oracle = fitting.regress(precise, field.features, kept, probes, runner, pool)
    left = diagnose(model, oracle, kept, probes, None, pool)

    def refit(job: Continuations) -> Field:
        return fitting.regress(job, field.features, fitting.first_anchors(job, runner), probes, runner, pool).target

    repeats = np.array([probes.values(refit(replace(own, iterate=last.number + 1 + k))) for k in range(REPEATS)])
    mean = repeats.mean(axis=0)
    variance = sum(probes.effect(repeat - mean) ** 2 for repeat in repeats) / (REPEATS - 1)
    sampling = variance * own.anchors / last.anchors / _fits_averaged(result, recipe)
    # Noise alone would part the two fits by about this much, so only what is well beyond it counts as bias.
    by_chance = variance / REPEATS + left.sampling**2
    time_step = max(probes.effect(mean - probes.values(oracle.target)) ** 2 - 1.5 * by_chance, 0)
    iteration = max(left.movement**2 - 3 * (sampling + time_step + left.sampling**2), 0)
    parts = {
        "sampling": math.sqrt(sampling),
        "time_step": math.sqrt(time_step),
        "representation": left.representation,
        "interpolation": left.interpolation,
        "iteration": math.sqrt(iteration),
    }
    return ErrorSplit(**parts, advice=_advice(parts, left.tolerance, result, recipe))


def _fits_averaged(result: Result, recipe: Recipe) -> int:
    """How many fits the output is the mean of. A plateau that went on longer has less noise than this says."""
    if recipe.settings.output == "last":
        return 1
    return result.iterations if recipe.pooled else PLATEAU_LENGTH if result.status == "converged" else 1


def _advice(parts: dict[str, float], tolerance: float, result: Result, recipe: Recipe) -> str:
    last, largest = result.iterates[-1], max(parts, key=parts.__getitem__)
    can_grow = last.features and recipe.settings.field != "quadratic"
    remedies = {
        "sampling": f"raise solver.anchors above {last.anchors:,}",
        "time_step": f"raise solver.steps above {last.steps:,}"
        + ("" if recipe.sampling.richardson else ", or set solver.richardson to true")
        + ("" if (last.effective_sample_share or 1) > 0.95 else "; if that does not help, raise solver.paths"),
        "representation": f"raise solver.features above {last.features}" if can_grow else "set solver.field to tanh",
        "interpolation": f"raise solver.knots above {last.knots}",
        "iteration": "set solver.evaluation to current"
        if recipe.pooled
        else f"raise solver.iterations above {last.number}"
        if result.status != "converged"
        else f"set solver.stop to iterations, and solver.iterations above {last.number}",
    }
    if math.hypot(*parts.values()) <= tolerance:
        return f"The error is within the tolerance of {tolerance:.0e}. For less, lower solver.tolerance."
    return f"The largest part is {largest.replace('_', ' ')}: {remedies[largest]}."
