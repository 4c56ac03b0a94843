"""A diffusion's first policy: greedy for the terminal reward's own derivatives, or a trained network."""

from dataclasses import replace

import numpy as np
import torch

from scapi.arrays import Array
from scapi.diffusion.budget import DiffusionBudget, places_knots
from scapi.diffusion.dynamics import coefficients_at
from scapi.diffusion.iteration import fitting
from scapi.diffusion.iteration.forms import choose_form
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.model.functions import gradient_and_hessian
from scapi.diffusion.paths.anchors import AnchorLaw
from scapi.diffusion.paths.continuations import AdjointEstimates
from scapi.diffusion.paths.pilot import fastest_rates
from scapi.diffusion.rules.coordinates import CoordinateFrame
from scapi.diffusion.rules.field import FieldForm
from scapi.diffusion.rules.greedy import GreedyRule
from scapi.diffusion.rules.hamiltonian import SearchFailure
from scapi.diffusion.rules.network import train_network
from scapi.loop.streams import Purpose, stream
from scapi.numerics.fields.features import Features
from scapi.problem.settings import AnchorMix

ANCHORS = 512  # at which the terminal reward is fitted
NARROW, WIDEST = 100, 1e15  # of the paths' spread: as a multiple of the frame's, and short of an explosion
HASTY, LEAST_ELASTICITY = 4, 0.03  # time constants within the horizon; of the speed in λ
SHARP = 16  # time constants of the last action within the horizon, from which the end is a layer
NUDGE, ROUNDING = 1e-4, 1e-10  # of φ, as a share of its spread over the anchors; and of the drift


def first_rule(problem: Diffusion, recentres: bool, frame: CoordinateFrame | None = None) -> GreedyRule:
    """The rule to start from: for a portfolio, the myopic one. Its field is affine or exact, to extrapolate safely."""
    settings, frame = problem.solver, frame or CoordinateFrame.at_start(problem)
    law = AnchorLaw.around_start(frame, problem.horizon)
    s, weights = law.anchors(problem, 0.0, ANCHORS, stream(settings.seed, Purpose.ANCHORS, 0), AnchorMix())
    with torch.enable_grad():
        state = torch.tensor(s, requires_grad=True)
        gradient, hessian = gradient_and_hessian(problem.terminal(state).sum(), state)
    sound = np.isfinite(gradient).all(axis=1) & np.isfinite(hessian).all(axis=(1, 2))
    actions = np.tile(problem.safe_action, (ANCHORS, 1))
    parts = s, weights, actions, gradient, gradient, gradient, hessian, 0 * weights  # no QP, so no KKT gap
    estimates = AdjointEstimates(*(part[sound][None] for part in parts))

    form = choose_form(problem, FieldForm(frame, 0 * frame.side), estimates.s, estimates.target, s[weights == 1])
    [rows], features = fitting.rows_of(estimates, form), Features.affine(problem.states)
    if fitting.may_be_quadratic(problem):
        features = fitting.quadratic_if_exact(form, rows)
    field, _ = fitting.fit_field(form, law.knots, features, [rows] * 2, [fitting.moments_of(rows, features)] * 2)
    rule = GreedyRule(field, recentres)
    if settings.first_field == "neural":
        return replace(rule, network=train_network(problem, settings.training_steps, settings.seed))
    # With no terminal reward, consumption is free and has no best level. An untrained network plays the safe action.
    start = problem.start[None].copy()
    if not gradient.any() and rule.act(problem, 0.0, start).failure[0] == SearchFailure.NO_MAXIMUM:
        return replace(rule, network=train_network(problem, 0, settings.seed))
    if places_knots(problem) and (sharp := _for_sharp_end(problem, rule, s[sound])):
        return sharp
    return _with_slower_spending(problem, rule) if form.signs.any() else rule


def wider_frame(problem: Diffusion, states: Array) -> CoordinateFrame | None:
    """A better frame for the first policy, if its paths, (knots, paths, states), show that it was far too narrow.

    A state that starts at 0 says nothing of its unit. It may be a profit that runs into the millions.
    """
    frame, spread = CoordinateFrame.at_start(problem), states.std(axis=(0, 1))
    is_narrow = (problem.start == 0) & (frame.side == 0) & (spread > NARROW * frame.spread) & (spread < WIDEST)
    return replace(frame, spread=np.where(is_narrow, spread, frame.spread)) if is_narrow.any() else None


@np.errstate(all="ignore")
def _for_sharp_end(problem: Diffusion, rule: GreedyRule, s: Array) -> GreedyRule | None:
    """The rule with its rush to the target of a heavy terminal penalty spread over the time left, τ.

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
        nudged = replace(rule, field=replace(field, coefficients=coefficients))
        return coefficients_at(problem, problem.horizon, s, nudged.act(problem, problem.horizon, s).actions)[0]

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
def _with_slower_spending(problem: Diffusion, rule: GreedyRule) -> GreedyRule:
    """The rule with λ raised until wealth lasts to the horizon. Greedy for a small bequest, it would all go at once."""
    knots = DiffusionBudget.first(problem).knot_times(problem, "graded")
    level = np.zeros((len(knots), *rule.field.coefficients.shape[1:]))
    level[:, 0, : problem.states] = 1

    def raised(rises: Array) -> GreedyRule:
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
