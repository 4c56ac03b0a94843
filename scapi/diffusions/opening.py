"""A diffusion's first policy: greedy for the terminal reward's own derivatives, or a trained network."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from scapi.arrays import Array
from scapi.diffusions import fitting
from scapi.diffusions.continuations import Estimates
from scapi.diffusions.field import Form
from scapi.diffusions.forms import choose_form
from scapi.diffusions.frame import Frame
from scapi.diffusions.greedy import Rule
from scapi.diffusions.hamiltonian import derivative
from scapi.diffusions.improvement import Trouble
from scapi.diffusions.law import Law
from scapi.diffusions.warm_start import train_network
from scapi.fields.features import Features
from scapi.problem.recipe import Mix
from scapi.shards.streams import Purpose, stream

if TYPE_CHECKING:
    from scapi.problem import Diffusion

ANCHORS = 512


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
    return rule


def _terminal_derivatives(problem: Diffusion, s: Array) -> tuple[Array, Array]:
    with torch.enable_grad():
        state = torch.tensor(s, requires_grad=True)
        gradient = derivative(problem.terminal(state).sum(), state, again=True)
        hessian = torch.stack([derivative(column.sum(), state) for column in gradient.T], 1)
    return gradient.detach().numpy(), hessian.numpy()
