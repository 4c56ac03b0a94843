"""Choose the coordinates, and the components to take logarithms of, that make the first adjoint most nearly affine."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from scapi.arrays import Array
from scapi.diffusion.anchors import Frame, one_sided
from scapi.diffusion.field import Form

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion


SHIFTS = (0.3, 3.0)  # of a logarithm's origin beyond the bound, in median distances of the states from it
CLEARLY_BETTER = 0.15  # in the mean logarithm of the residuals
SIGN_WORTH = 0.7  # likewise: a component whose sign is steady is fitted far better in logarithms, once it has units
SWEEPS = 2


def magnitudes(signs: Array, inner: Array) -> Array:
    """What exp(ψ) is to follow, for λ in the frame's units: a component's own size, or else that of the signed ones."""
    own = np.where(signs, np.abs(inner), 1.0)
    shared = np.exp(np.log(own).sum(axis=-1, keepdims=True) / max(np.count_nonzero(signs), 1))
    return np.where(signs, own, shared)


def responses(form: Form, s: Array, first: Array) -> Array:
    """For each component of λ, ψ if it has a sign, and else φ."""
    inner = first / form.frame.slopes(s)[0]
    sizes = magnitudes(form.signs, inner)
    return np.where(form.signs, np.log(sizes), inner / sizes)


@np.errstate(all="ignore")
def choose_form(problem: Diffusion, form: Form, s: Array, first: Array, usual: Array) -> Form:
    """Change one part at a time while that clearly helps.

    s, first: anchors and λ there, (knots, anchors, states). usual: states to centre the frame on.
    """
    steady = np.sign(first).min(axis=(0, 1)) * np.all(np.sign(first) == np.sign(first[:1, :1]), axis=(0, 1))
    best = Form(form.frame.around(usual), np.where(form.signs == steady, steady, 0))
    score = _misfit(best, s, first)
    for _ in range(SWEEPS):
        for state in range(problem.states):
            for candidate in list(_alternatives(problem, best, state, steady, usual)):
                if (misfit := _misfit(candidate, s, first)) < score - CLEARLY_BETTER / problem.states:
                    best, score = candidate, misfit
    return best


def _alternatives(problem: Diffusion, form: Form, state: int, steady: Array, usual: Array) -> Iterator[Form]:
    """With the coordinate and the sign together, since a power law needs the logarithm of both."""
    here = np.arange(problem.states) == state
    choices = np.unique([form.signs * ~here, np.where(here, steady, form.signs), steady, 0 * steady], axis=0)
    for side, origin, row in _coordinates(problem, form.frame, state, usual):
        frame = replace(
            form.frame,
            side=np.where(here, side, form.frame.side),
            origin=np.where(here, origin, form.frame.origin),
            mixing=np.where(here[:, None], row, form.frame.mixing),
        ).around(usual)
        yield from (Form(frame, signs) for signs in choices)


def _coordinates(problem: Diffusion, frame: Frame, state: int, usual: Array) -> Iterator[tuple[float, float, Array]]:
    """The state itself, or the logarithm of its distance from its bound plus a constant or another state's distance."""
    sides, bounds = one_sided(problem)
    distances, rows = np.median(np.abs(usual - bounds), axis=0), np.eye(problem.states)
    side, bound, distance = sides[state], bounds[state], distances[state]
    yield 0, bound, rows[state]
    if not side or not distance:
        return
    if problem.start[state] != bound:
        yield side, bound, rows[state]
    # A state is either added to others or has others added to it, which keeps the mixing invertible.
    is_added = np.count_nonzero(frame.mixing[:, state]) > 1
    addable = (sides != 0) & (distances > 0) & (np.count_nonzero(frame.mixing, axis=1) == 1) & ~is_added
    for shift in SHIFTS:
        yield side, bound - side * shift * distance, rows[state]
        for other in np.flatnonzero(addable & (rows[state] == 0)):
            multiple = side * sides[other] * shift * distance / distances[other]
            yield side, bound + multiple * bounds[other], rows[state] + multiple * rows[other]


def _misfit(form: Form, s: Array, first: Array) -> float:
    """The mean logarithm of an affine fit's errors in λ, which no choice of units can sway."""
    logs = []
    for states, values in zip(s, first, strict=True):
        design = np.column_stack([np.ones(len(states)), form.frame(states)])
        fitted = design @ np.linalg.lstsq(design, responses(form, states, values))[0]
        inner = np.where(form.signs, form.signs * np.exp(fitted), fitted)
        inner = np.where(form.signs, inner, inner * magnitudes(form.signs, inner))
        logs.append(np.log(np.abs(inner * form.frame.slopes(states)[0] - values) + 1e-9 * np.abs(values) + 1e-300))
    return float(np.nan_to_num(np.mean(logs), nan=np.inf) - SIGN_WORTH * np.mean(form.signs != 0))
