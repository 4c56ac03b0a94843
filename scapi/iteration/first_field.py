"""`first_field: auto`: where another solver is cheaper than the early iterates, start from its field."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from scapi.adjoints.blend import Blend
from scapi.adjoints.model import Model
from scapi.errors import ScapiError
from scapi.fields.field import Field
from scapi.fields.ridge import fit_ridge
from scapi.iteration.budget import ANCHORS_PER_FEATURE, Budget
from scapi.iteration.families import family_of, next_features
from scapi.iteration.fitting import target_score
from scapi.iteration.probes import Probes
from scapi.iteration.state import State
from scapi.iteration.step import continuations
from scapi.problem.recipe import Recipe
from scapi.reference.equations import solve_hjb
from scapi.reference.grid import Grid
from scapi.reference.quadratic import Quadratic
from scapi.reference.region import Region
from scapi.reference.solution import Value
from scapi.reference.surface import Surface
from scapi.shards.anchors import place_anchors
from scapi.shards.continuations import Estimates
from scapi.shards.streams import Purpose, stream

# By the number of factors: the nodes on each axis, and those of a coarser grid that must agree with it.
NODES = {1: (21, 13), 2: (11, 9), 3: (9, 7)}
MARGIN = 6.0  # stationary standard deviations, which hold nearly all the broad anchors
AGREEMENT = 0.1  # of the field's size
FEWEST_POINTS = 256  # at each knot


def first_state(model: Model, recipe: Recipe) -> State:
    """Myopic if the settings ask for that, if no other solver applies, or if it fails."""
    myopic, settings = State.myopic(model, recipe), recipe.settings
    if settings.first_field == "myopic" or settings.recipe == "paper" or not (recipe.is_self_guided and model.factors):
        return myopic
    try:
        if model.limits.equalities_only:
            field = _fitted(model, recipe, myopic, Quadratic(model))
            return replace(myopic, field=field, first_field="riccati")
        if model.factors in NODES and (value := _on_grid(model, myopic.budget)):
            return replace(myopic, field=_fitted(model, recipe, myopic, value), first_field="grid")
    except ScapiError:  # the iteration has safeguards that these solvers lack
        pass
    return myopic


def _on_grid(model: Model, budget: Budget) -> Value | None:
    """None if two grids disagree: a wrong field can be a worse start than none."""
    region, steps = Region.of(model), max(budget.steps, 8)
    x = place_anchors(model, 0.0, 64, stream(0, Purpose.FEATURES))[0]
    values = [
        Surface(solve_hjb(Grid(model, region, (nodes,) * model.factors, steps // fewer, MARGIN)))
        for nodes, fewer in zip(NODES[model.factors], (1, 2), strict=True)
    ]
    fine, coarse = (value.gradient(np.full(len(x), model.horizon), x) for value in values)
    return values[0] if np.linalg.norm(fine - coarse) <= AGREEMENT * np.linalg.norm(fine) else None


def _fitted(model: Model, recipe: Recipe, state: State, value: Value) -> Field:
    """The value's gradient, fitted as an iterate fits its estimates."""
    budget, random = state.budget, stream(recipe.settings.seed, Purpose.FEATURES)
    if family_of(recipe, model) == "tanh":  # free of noise, any number of units would seem to pay
        budget = replace(budget, features=min(budget.features, recipe.opening.units_per_factor * model.factors))
    job = continuations(model, recipe, state.field, Blend.myopic(model), budget, 0)
    points, exact = max(FEWEST_POINTS, ANCHORS_PER_FEATURE * (1 + model.factors + budget.features)), []
    for knot, time in enumerate(job.knots):
        x, broad = place_anchors(model, time, points, random, recipe.mix)
        field, weights = value.gradient(np.full(points, model.horizon - time), x), np.where(broad, recipe.mix.weight, 1)
        exact.append(Estimates(knot, x, weights, field, field, 0 * field, 0 * field, 1.0, 0.0))
    probes = Probes.among(model, job.knots, exact, recipe.settings.tolerance)
    with ThreadPoolExecutor(1) as pool:
        for _ in ("place the units", "train them"):
            features = next_features(model, recipe, job, exact, probes, budget.features, pool)
            job = replace(job, field=replace(state.field, features=features))
    score = target_score(probes)
    fits = [fit_ridge(each.moments(features), features, score).coefficients[:, : model.factors] for each in exact]
    return job.field_of(features, np.array(fits))
