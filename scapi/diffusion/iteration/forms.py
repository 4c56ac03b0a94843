"""The choice of a field's form: the coordinates and logarithms in which the first adjoint is most nearly affine."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scapi.arrays import Array
from scapi.diffusion.dynamics import one_sided
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.rules.coordinates import CoordinateFrame
from scapi.diffusion.rules.field import FieldForm

SHIFTS = (0.3, 3.0)  # of a logarithm's origin beyond the bound, in median distances of the states from it
CLEARLY_BETTER = 0.15  # in the mean logarithm of the residuals
SIGN_WORTH = 0.7  # a bonus in that mean: with units, a component of steady sign fits far better in logarithms
SWEEPS = 2


@np.errstate(all="ignore")
def choose_form(problem: Diffusion, form: FieldForm, s: Array, first: Array, usual: Array) -> FieldForm:
    """Improve a form by changing one part at a time, while that clearly helps.

    s, first: anchors and λ there, (knots, anchors, states). usual: states to centre the frame on.
    """
    steady = np.sign(first).min(axis=(0, 1)) * np.all(np.sign(first) == np.sign(first[:1, :1]), axis=(0, 1))
    best = FieldForm(form.frame.around(usual), np.where(form.signs == steady, steady, 0))
    score = _misfit(best, s, first)
    for _ in range(SWEEPS):
        for state in range(problem.states):
            for candidate in list(_alternatives(problem, best, state, steady, usual)):
                if (misfit := _misfit(candidate, s, first)) < score - CLEARLY_BETTER / problem.states:
                    best, score = candidate, misfit
    return best


def _alternatives(problem: Diffusion, form: FieldForm, state: int, steady: Array, usual: Array) -> Iterator[FieldForm]:
    """The forms that differ in one state. Its coordinate and its sign change together, as a power law needs both."""
    here = np.arange(problem.states) == state
    choices = np.unique([form.signs * ~here, np.where(here, steady, form.signs), steady, 0 * steady], axis=0)
    for side, origin, row in _coordinates(problem, form.frame, state, usual):
        frame = replace(
            form.frame,
            side=np.where(here, side, form.frame.side),
            origin=np.where(here, origin, form.frame.origin),
            mixing=np.where(here[:, None], row, form.frame.mixing),
        ).around(usual)
        yield from (FieldForm(frame, signs) for signs in choices)


def _coordinates(
    problem: Diffusion, frame: CoordinateFrame, state: int, usual: Array
) -> Iterator[tuple[float, float, Array]]:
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


def _misfit(form: FieldForm, s: Array, first: Array) -> float:
    """The mean logarithm of an affine fit's errors in λ, which no choice of units can sway."""
    logs = []
    for states, values in zip(s, first, strict=True):
        design = np.column_stack([np.ones(len(states)), form.frame(states)])
        fitted = design @ np.linalg.lstsq(design, responses(form, states, values))[0]
        inner = np.where(form.signs, form.signs * np.exp(fitted), fitted)
        inner = np.where(form.signs, inner, inner * magnitudes(form.signs, inner))
        logs.append(np.log(np.abs(inner * form.frame.slopes(states)[0] - values) + 1e-9 * np.abs(values) + 1e-300))
    return float(np.nan_to_num(np.mean(logs), nan=np.inf) - SIGN_WORTH * np.mean(form.signs != 0))


def magnitudes(signs: Array, inner: Array) -> Array:
    """What exp(ψ) is to follow, for λ in the frame's units: a component's own size, or else that of the signed ones."""
    own = np.where(signs, np.abs(inner), 1.0)
    shared = np.exp(np.log(own).sum(axis=-1, keepdims=True) / max(np.count_nonzero(signs), 1))
    return np.where(signs, own, shared)


def responses(form: FieldForm, s: Array, first: Array) -> Array:
    """For each component of λ, ψ if it has a sign, and else φ."""
    inner = first / form.frame.slopes(s)[0]
    sizes = magnitudes(form.signs, inner)
    return np.where(form.signs, np.log(sizes), inner / sizes)
