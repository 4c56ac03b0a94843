"""Choose the coordinates, and the components to take logarithms of, in which the first adjoint is most nearly affine."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from scapi.arrays import Array
from scapi.diffusions.field import Form
from scapi.diffusions.frame import Frame, one_sided

if TYPE_CHECKING:
    from scapi.problem import Diffusion

SHIFTS = (0.0, 0.3, 3.0)  # of a logarithm's origin beyond the bound, in median distances of the states from it
CLEARLY_BETTER = 0.15  # in the mean logarithm of the residuals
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
    steady = np.sign(first).min(axis=(0, 1)) * np.all(first * first[:1, :1] > 0, axis=(0, 1))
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
    side, bound = (part[state] for part in one_sided(problem))
    distance = np.median(np.abs(usual[:, state] - bound))
    shifts = [shift for shift in SHIFTS if side and distance and (shift or problem.start[state] != bound)]
    frames: list[Frame] = [
        replace(form.frame, side=np.where(here, to, form.frame.side), origin=np.where(here, origin, form.frame.origin))
        for to, origin in [*((side, bound - side * shift * distance) for shift in shifts), (0, bound)]
    ]
    for frame in frames:
        for signs in form.signs * ~here, np.where(here, steady, form.signs), steady, 0 * steady:
            yield Form(frame.around(usual), signs)


def _misfit(form: Form, s: Array, first: Array) -> float:
    """The mean logarithm of an affine fit's errors in λ, which no choice of units can sway."""
    logs = []
    for states, values in zip(s, first, strict=True):
        design = np.column_stack([np.ones(len(states)), form.frame(states)])
        fitted = design @ np.linalg.lstsq(design, responses(form, states, values))[0]
        inner = np.where(form.signs, form.signs * np.exp(fitted), fitted)
        inner = np.where(form.signs, inner, inner * magnitudes(form.signs, inner))
        logs.append(np.log(np.abs(inner * form.frame.slopes(states)[0] - values) + 1e-9 * np.abs(values) + 1e-300))
    return float(np.nan_to_num(np.mean(logs), nan=np.inf))
