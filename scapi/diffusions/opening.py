"""A diffusion's first policy: greedy for the terminal reward's own derivatives, or a trained network."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from scapi.adjoints.torch_settings import one_thread
from scapi.arrays import Array
from scapi.diffusions import fitting
from scapi.diffusions.budget import Budget
from scapi.diffusions.continuations import Estimates
from scapi.diffusions.field import Form
from scapi.diffusions.forms import choose_form
from scapi.diffusions.frame import Frame
from scapi.diffusions.greedy import Rule
from scapi.diffusions.hamiltonian import derivative
from scapi.diffusions.improvement import Trouble
from scapi.diffusions.law import Law
from scapi.diffusions.policy import DiffusionPolicy
from scapi.diffusions.survey import fastest_rates
from scapi.diffusions.warm_start import train_network
from scapi.errors import InputError
from scapi.fields.features import Features
from scapi.problem import Diffusion
from scapi.problem.recipe import Mix
from scapi.shards.streams import Purpose, stream

ANCHORS = 512
HASTY, LEAST_ELASTICITY = 4, 0.03  # time constants within the horizon; of the speed in λ


def neural_policy(problem: Diffusion, **settings: Any) -> DiffusionPolicy:
    """The trained network that `first_field="neural"` starts from. It depends on `seed` and `training_steps`."""
    if not isinstance(problem, Diffusion):
        raise InputError(
            f"neural_policy takes a Diffusion, not a {type(problem).__name__}. Diffusion.from_portfolio makes one."
        )
    problem = problem.with_settings(**settings | {"first_field": "neural"})
    with one_thread():
        return DiffusionPolicy(problem, first_rule(problem, recentres=False))


def first_rule(problem: Diffusion, recentres: bool) -> Rule:
    """For a portfolio this is the myopic policy. Its field is affine, so that it extrapolates safely."""
    settings, frame = problem.solver, Frame.at_start(problem)
    law = Law.around_start(frame, problem.horizon)
    s, weights = law.anchors(problem, 0.0, ANCHORS, stream(settings.seed, Purpose.ANCHORS, 0), Mix())
    gradient, hessian = _terminal_derivatives(problem, s)
    sound = np.isfinite(gradient).all(axis=1) & np.isfinite(hessian).all(axis=(1, 2))
    actions = np.tile(problem.safe_action, (ANCHORS, 1))
    parts = s, weights, actions, gradient, gradient, gradient, hessian, 0 * weights  # no QP, so no KKT gap
    estimates = Estimates(*(part[sound][None] for part in parts))

    form = choose_form(problem, Form(frame, 0 * frame.side), estimates.s, estimates.target, s[weights == 1])
    [rows], features = fitting.rows_of(estimates, form), Features.affine(problem.states)
    field, _ = fitting.fit_field(form, law.knots, features, [rows] * 2, [fitting.moments_of(rows, features)] * 2)
    rule = Rule(field, recentres)
    if settings.first_field == "neural":
        return replace(rule, network=train_network(problem, settings.training_steps, settings.seed))
    # With no terminal reward, consumption is free and has no best level. An untrained network plays the safe action.
    if not gradient.any() and np.any(rule.act(problem, 0.0, problem.start[None].copy()).trouble == Trouble.NO_MAXIMUM):
        return replace(rule, network=train_network(problem, 0, settings.seed))
    return _unhurried(problem, rule) if form.signs.any() else rule


@np.errstate(all="ignore")
def _unhurried(problem: Diffusion, rule: Rule) -> Rule:
    """Greedy for a small bequest, one would spend everything at once. Raise λ until it lasts to the horizon."""
    knots = Budget.first(problem).knot_times(problem, "graded")
    level = np.zeros((len(knots), *rule.field.coefficients.shape[1:]))
    level[:, 0, : problem.states] = 1

    def raised(rises: Array) -> Rule:
        coefficients = rule.field.coefficients[-1] + rises[:, None, None] * level
        return replace(rule, field=replace(rule.field, knots=knots, coefficients=coefficients))

    def log_speeds(rise: float) -> Array:
        trial = raised(np.full(len(knots), rise))
        return np.log(fastest_rates(problem, trial, rule.field.form.frame, knots, problem.start[None, None]))

    speeds, left = log_speeds(0), problem.horizon - knots
    if not speeds[0] + np.log(left[0]) > np.log(HASTY):
        return rule
    elasticity = speeds - log_speeds(1)
    if not np.all(elasticity > LEAST_ELASTICITY):  # the speed is not the policy's doing
        return rule
    return raised(np.log1p(np.exp(speeds) * left) / elasticity)


def _terminal_derivatives(problem: Diffusion, s: Array) -> tuple[Array, Array]:
    with torch.enable_grad():
        state = torch.tensor(s, requires_grad=True)
        gradient = derivative(problem.terminal(state).sum(), state, again=True)
        hessian = torch.stack([derivative(column.sum(), state) for column in gradient.T], 1)
    return gradient.detach().numpy(), hessian.numpy()
