"""A first state for the loop, from the solution of a market with the same factors and nearby parameters."""

from dataclasses import replace

import numpy as np

from scapi.adjoints.model import Model
from scapi.fields.features import Features
from scapi.fields.field import Field
from scapi.iteration.budget import with_features
from scapi.iteration.policy import Policy
from scapi.iteration.state import State
from scapi.problem import Problem
from scapi.problem.recipe import Recipe


def warm_state(problem: Problem, earlier: Policy) -> State | None:
    """None where the settings ask for the myopic start, or the earlier field is of no use to this problem."""
    recipe, model = Recipe.of(problem.solver), Model.of(problem)
    alike = earlier.factors == problem.market.factors and earlier.horizon == model.horizon
    if not (alike and model.factors and recipe.is_self_guided) or problem.solver.first_field == "myopic":
        return None
    if model.limits.equalities_only:  # the Riccati solution is the better start
        return None
    cold, field = State.myopic(model, recipe), carried_over(earlier.field, earlier.model, model)
    if field.features.units <= cold.budget.features:
        return replace(cold, field=field)
    if not cold.budget.features:  # this field is to be affine
        return None
    return replace(cold, field=field, budget=with_features(cold.budget, field.features.units, model, recipe))


def carried_over(field: Field, old: Model, new: Model) -> Field:
    """The gradient of the same function of the factors, in the new model's whitened coordinates.

    With x_old = A x_new + b, that is G_new(x) = Aᵀ G_old(Ax + b), which tanh units represent exactly.
    """
    turn, shift = np.linalg.solve(new.whitening.T, old.whitening.T).T, old.whiten(new.factor_mean)
    slopes, offsets = field.features.slopes, field.features.offsets
    constant, linear, curved = np.split(field.coefficients @ turn, [1, 1 + field.factors], axis=1)
    coefficients = np.concatenate([constant + shift[None] @ linear, turn.T @ linear, curved], axis=1)
    return replace(field, features=Features(slopes @ turn, offsets + slopes @ shift), coefficients=coefficients)
