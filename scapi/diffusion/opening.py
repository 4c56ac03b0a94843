"""A diffusion's first policy: greedy for the terminal reward's own derivatives, or a trained network."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from scapi.arrays import Array
from scapi.diffusion import fitting
from scapi.diffusion.anchors import Frame, Law
from scapi.diffusion.budget import DiffusionBudget, places_knots
from scapi.diffusion.continuations import AdjointEstimates
from scapi.diffusion.field import Form
from scapi.diffusion.forms import choose_form
from scapi.diffusion.greedy import Rule, coefficients_at
from scapi.diffusion.hamiltonian import Trouble, derivative
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.network import train_network
from scapi.diffusion.policy import DiffusionPolicy
from scapi.diffusion.survey import fastest_rates
from scapi.errors import InputError
from scapi.loop.streams import Purpose, stream
from scapi.numerics.fields.features import Features
from scapi.numerics.torch_settings import one_thread
from scapi.problem.settings import Mix

ANCHORS = 512
NARROW, WIDEST = 100, 1e15  # of the paths' spread: as a multiple of the frame's, and short of an explosion
HASTY, LEAST_ELASTICITY = 4, 0.03  # time constants within the horizon; of the speed in λ
SHARP = 16  # time constants of the last action within the horizon, from which the end is a layer
NUDGE, ROUNDING = 1e-4, 1e-10  # of φ, as a share of its spread over the anchors; and of the drift


def neural_policy(problem: Diffusion, **settings: Any) -> DiffusionPolicy:
    """The trained network that `first_field="neural"` starts from. It depends on `seed` and `training_steps`."""
    if not isinstance(problem, Diffusion):
        raise InputError(
            f"neural_policy takes a Diffusion, not a {type(problem).__name__}. Diffusion.from_portfolio makes one."
        )
    problem = problem.with_settings(**settings | {"first_field": "neural"})
    with one_thread():
        return DiffusionPolicy(problem, first_rule(problem, recentres=False))


def first_rule(problem: Diffusion, recentres: bool, frame: Frame | None = None) -> Rule:
    """For a portfolio this is the myopic policy. Its field is affine or exact, so that it extrapolates safely."""
    settings, frame = problem.solver, frame or Frame.at_start(problem)
    law = Law.around_start(frame, problem.horizon)
    s, weights = law.anchors(problem, 0.0, ANCHORS, stream(settings.seed, Purpose.ANCHORS, 0), Mix())
    gradient, hessian = _terminal_derivatives(problem, s)
    sound = np.isfinite(gradient).all(axis=1) & np.isfinite(hessian).all(axis=(1, 2))
    actions = np.tile(problem.safe_action, (ANCHORS, 1))
    parts = s, weights, actions, gradient, gradient, gradient, hessian, 0 * weights  # no QP, so no KKT gap
    estimates = AdjointEstimates(*(part[sound][None] for part in parts))

    form = choose_form(problem, Form(frame, 0 * frame.side), estimates.s, estimates.target, s[weights == 1])
    [rows], features = fitting.rows_of(estimates, form), Features.affine(problem.states)
    if fitting.may_be_quadratic(problem):
        features = fitting.quadratic_if_exact(form, rows)
    field, _ = fitting.fit_field(form, law.knots, features, [rows] * 2, [fitting.moments_of(rows, features)] * 2)
    rule = Rule(field, recentres)
    if settings.first_field == "neural":
        return replace(rule, network=train_network(problem, settings.training_steps, settings.seed))
    # With no terminal reward, consumption is free and has no best level. An untrained network plays the safe action.
    if not gradient.any() and np.any(rule.act(problem, 0.0, problem.start[None].copy()).trouble == Trouble.NO_MAXIMUM):
        return replace(rule, network=train_network(problem, 0, settings.seed))
    if places_knots(problem) and (eased := _eased(problem, rule, s[sound])):
        return eased
    return _unhurried(problem, rule) if form.signs.any() else rule


def widened(problem: Diffusion, states: Array) -> Frame | None:
    """A better frame for the first policy, if its paths, (knots, paths, states), show that it was far too narrow.

    A state that starts at 0 says nothing of its unit. It may be a profit that runs into the millions.
    """
    frame, spread = Frame.at_start(problem), states.std(axis=(0, 1))
    is_narrow = (problem.start == 0) & (frame.side == 0) & (spread > NARROW * frame.spread) & (spread < WIDEST)
    return replace(frame, spread=np.where(is_narrow, spread, frame.spread)) if is_narrow.any() else None


@np.errstate(all="ignore")
def _eased(problem: Diffusion, rule: Rule, s: Array) -> Rule | None:
    """Greedy for a heavy terminal penalty, one would rush to its target. Spread that move over the time left, τ.

    φ is read where the drift b leads by the horizon: δφ = τ·Φ·(b + B·δφ), with Φ = ∂φ/∂s and B = ∂b/∂φ. For the sale
    of a block, that is selling at an even pace. Returns None unless the rush, Φ·B, is fast enough to make a layer.
    """
    field, frame, count = rule.field, rule.field.form.frame, problem.states
    design, columns = field.features(frame(s)), count + np.flatnonzero(field.form.signs == 0)
    phi = field.coefficients[-1][:, columns]
    columns, phi = (part[..., np.abs(phi[1 : 1 + count]).sum(axis=0) > 0] for part in (columns, phi))
    if not len(columns):
        return None

    def drift(column: int | np.integer, nudge: float) -> Array:
        coefficients = field.coefficients.copy()
        coefficients[:, 0, column] += nudge
        actions = (
            replace(rule, field=replace(field, coefficients=coefficients)).act(problem, problem.horizon, s).actions
        )
        return coefficients_at(problem, problem.horizon, s, actions)[0]

    plain, nudges = drift(0, 0), NUDGE * np.linalg.norm(phi[1 : 1 + count], axis=0)
    reactions = np.stack([(drift(*each) - plain) / each[1] for each in zip(columns, nudges, strict=True)], axis=2)
    steers = (np.abs(reactions * nudges) > ROUNDING * np.abs(plain).max(axis=0)[:, None]).any(axis=(0, 1))
    if not steers.any():
        return None
    columns, phi, reactions = (part[..., steers] for part in (columns, phi, reactions))
    slopes = (phi[1 : 1 + count].T * frame.slopes(s)[0][:, None]) @ frame.mixing
    rush, push = slopes @ reactions, slopes @ (plain * reactions.any(axis=(0, 2)))[..., None]
    if not (np.isfinite(rush).all() and np.isfinite(push).all()):
        return None
    rates = -np.linalg.eigvals(rush).real
    free = reactions.any(axis=(1, 2))  # an action that is held at a limit says nothing of the rush
    design, rush, push = design[free], rush[free], push[free]
    speed = float(np.median(rates[free].max(axis=1)))
    if speed * problem.horizon < SHARP or rates.min() * problem.horizon < -0.5:
        return None
    knots = DiffusionBudget.first(problem).for_layer(problem, 1 / speed).knot_times(problem, "graded")
    coefficients = np.repeat(field.coefficients[-1:], len(knots), axis=0)
    for at_knot, left in zip(coefficients, problem.horizon - knots, strict=True):
        change = np.linalg.solve(np.eye(len(columns)) - left * rush, left * push)[..., 0]
        at_knot[:, columns] += np.linalg.lstsq(design, change)[0]
    return replace(rule, field=replace(field, knots=knots, coefficients=coefficients, layer=1 / speed))


@np.errstate(all="ignore")
def _unhurried(problem: Diffusion, rule: Rule) -> Rule:
    """Greedy for a small bequest, one would spend everything at once. Raise λ until it lasts to the horizon."""
    knots = DiffusionBudget.first(problem).knot_times(problem, "graded")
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
