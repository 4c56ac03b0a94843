"""Which knots' estimates to trust."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from scapi.arrays import Array, Flags
from scapi.diffusions.continuations import Estimates
from scapi.diffusions.faults import Kind, sentence
from scapi.diffusions.fitting import is_sound
from scapi.diffusions.state import MOST_SETBACKS, Course
from scapi.problem.recipe import Recipe

if TYPE_CHECKING:
    from scapi.problem import Diffusion

SOUND_SHARE = 0.8  # of a knot's anchors, for the knot to be fitted
FAR_OFF = 0.6  # the median relative change of λ at a knot whose paths met a poor policy on the way


@np.errstate(all="ignore")
def reached(
    course: Course, problem: Diffusion, recipe: Recipe, knots: Array, estimates: Estimates, eager: bool
) -> Course:
    """Trust knots backward from the horizon, at least one more each time, up to the first that is far off.

    An open-loop adjoint is only as good as the policy after it. Raises FloatingPointError if paths keep exploding.
    eager: whether to trust every sound estimate. In a sharp end, or after a logarithmic step, it is better than a
    later knot's field.
    """
    sound, count = is_sound(estimates), len(knots) - 1
    unit = np.maximum(np.abs(estimates.target), np.abs(estimates.current))[sound].sum(axis=0) / sound.sum()
    unit = np.where(unit > 0, unit, 1)
    before, after, change = (
        np.linalg.norm(part / unit, axis=2)
        for part in (estimates.current, estimates.target, estimates.target - estimates.current)
    )
    far = np.median(np.nan_to_num(change / np.maximum(before, after)), axis=1) > (np.inf if eager else FAR_OFF)
    usable = _leading(sound.mean(axis=1)[-2::-1] >= SOUND_SHARE) * (sound[-1].mean() >= SOUND_SHARE)
    least = count if course.settled or recipe.pooled else min(course.reached + 1, count)
    if usable < least:
        if not usable or course.setbacks + 1 >= MOST_SETBACKS or recipe.pooled:
            knot = int(np.flatnonzero(sound.mean(axis=1) < SOUND_SHARE)[-1])
            raise FloatingPointError(
                sentence(problem, Kind.EXPLODED, knots[knot], estimates.s[knot, sound[knot].argmin()])
            )
        return replace(course.begun_again(), reached=usable)
    return replace(course, reached=min(least + _leading(~far[-2::-1][least:]), usable))


def _leading(flags: Flags) -> int:
    """How many are true before the first that is not."""
    return int(np.cumprod(flags).sum())
