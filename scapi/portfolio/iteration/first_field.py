"""Where the iteration starts: the myopic policy, a cheaper solver's field, or the solution of a nearby market."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from scapi.errors import ScapiError
from scapi.loop.streams import Purpose, stream
from scapi.numerics.fields.features import Features
from scapi.numerics.fields.field import Field
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.iteration.budget import ANCHORS_PER_FEATURE, Budget, with_features
from scapi.portfolio.iteration.features import family_of, next_features
from scapi.portfolio.iteration.fitting import Probes, fit_targets
from scapi.portfolio.iteration.state import State
from scapi.portfolio.iteration.step import continuations
from scapi.portfolio.paths.continuations import Estimates, place_anchors
from scapi.portfolio.policy import Policy
from scapi.portfolio.reference.equations import Mixture, Quadratic, solve_hjb
from scapi.portfolio.reference.grid import Grid, Region
from scapi.portfolio.reference.solution import ValueFunction, exact_field
from scapi.portfolio.reference.stepping import Surface
from scapi.problem import Problem
from scapi.problem.settings import Recipe

# By the number of factors: the nodes on each axis, and those of a coarser grid that must agree with it.
NODES = {1: (21, 13), 2: (11, 9), 3: (9, 7)}
MARGIN = 6.0  # stationary standard deviations, which hold nearly all the broad anchors
AGREEMENT = 0.1  # of the field's size
FEWEST_POINTS = 256  # at each knot


def first_state(model: Dynamics, recipe: Recipe) -> State:
    """The state before the first iterate. It is myopic if the settings say so, or if no other solver serves."""
    myopic = State.myopic(model, recipe)
    if _starts_myopic(model, recipe) or recipe.settings.recipe == "paper":
        return myopic
    try:
        if model.limits.equalities_only:
            field = _fitted(model, recipe, myopic, Mixture(model) if model.annuity else Quadratic(model))
            return replace(myopic, field=field, first_field="riccati")
        if model.factors in NODES and (value := _on_grid(model, myopic.budget)):
            return replace(myopic, field=_fitted(model, recipe, myopic, value), first_field="grid")
    except ScapiError:  # the iteration has safeguards that these solvers lack
        pass
    return myopic


def _starts_myopic(model: Dynamics, recipe: Recipe) -> bool:
    return recipe.settings.first_field == "myopic" or not (recipe.is_self_guided and model.factors)


def _on_grid(model: Dynamics, budget: Budget) -> ValueFunction | None:
    """The value on a coarse grid, or None if two grids disagree: a wrong field can be a worse start than none."""
    region, steps = Region.of(model), max(budget.steps, 8)
    x = place_anchors(model, 0.0, 64, stream(0, Purpose.FEATURES))[0]
    values = [
        Surface(solve_hjb(Grid(model, region, (nodes,) * model.factors, steps // fewer, MARGIN)))
        for nodes, fewer in zip(NODES[model.factors], (1, 2), strict=True)
    ]
    fine, coarse = (value.gradient(np.full(len(x), model.horizon), x) for value in values)
    return values[0] if np.linalg.norm(fine - coarse) <= AGREEMENT * np.linalg.norm(fine) else None


def _fitted(model: Dynamics, recipe: Recipe, state: State, value: ValueFunction) -> Field:
    """The value's gradient, fitted as an iterate fits its estimates."""
    budget, random = state.budget, stream(recipe.settings.seed, Purpose.FEATURES)
    if family_of(recipe, model) == "tanh":  # free of noise, any number of units would seem to pay
        budget = replace(budget, features=min(budget.features, recipe.opening.units_per_factor * model.factors))
    job = continuations(model, recipe, state.field, Blend.myopic(model), budget, 0)
    points, exact = max(FEWEST_POINTS, ANCHORS_PER_FEATURE * (1 + model.factors + budget.features)), []
    for knot, time in enumerate(job.knots):
        x, broad = place_anchors(model, time, points, random, recipe.mix)
        field, weights = exact_field(model, value, time, x), np.where(broad, recipe.mix.weight, 1)
        exact.append(Estimates(knot, x, weights, field, field, 0 * field, 0 * field, 1.0, 0.0))
    probes = Probes.among(model, job.knots, exact, recipe.settings.tolerance)
    with ThreadPoolExecutor(1) as pool:
        for _ in ("place the units", "train them"):
            features = next_features(model, recipe, job, exact, probes, budget.features, pool)
            job = replace(job, field=replace(state.field, features=features))
    return fit_targets(job, features, exact, probes.metric)


def warm_state(problem: Problem, earlier: Policy) -> State | None:
    """A first state from the policy of a market with the same factors, or None where that is of no use."""
    recipe, model = Recipe.of(problem.solver), Dynamics.of(problem)
    alike = earlier.factors == problem.market.factors and earlier.horizon == model.horizon
    # With equalities alone the Riccati solution is the better start, and a level does not carry over.
    if (
        not alike
        or _starts_myopic(model, recipe)
        or model.limits.equalities_only
        or model.annuity
        or earlier.model.annuity
    ):
        return None
    cold, field = State.myopic(model, recipe), carried_over(earlier.field, earlier.model, model)
    if field.features.units <= cold.budget.features:
        return replace(cold, field=field)
    if not cold.budget.features:  # this field is to be affine
        return None
    return replace(cold, field=field, budget=with_features(cold.budget, field.features.units, model, recipe))


def carried_over(field: Field, old: Dynamics, new: Dynamics) -> Field:
    """The gradient of the same function of the factors, in the new model's whitened coordinates.

    With x_old = A x_new + b, that is G_new(x) = Aᵀ G_old(Ax + b), which tanh units represent exactly.
    """
    turn, shift = np.linalg.solve(new.whitening.T, old.whitening.T).T, old.whiten(new.factor_mean)
    slopes, offsets = field.features.slopes, field.features.offsets
    constant, linear, curved = np.split(field.coefficients @ turn, [1, 1 + field.factors], axis=1)
    coefficients = np.concatenate([constant + shift[None] @ linear, turn.T @ linear, curved], axis=1)
    return replace(field, features=Features(slopes @ turn, offsets + slopes @ shift), coefficients=coefficients)
