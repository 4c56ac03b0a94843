"""How far the estimates at a diffusion's anchors may pull the field in one iterate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.diffusions.continuations import Estimates
from scapi.diffusions.field import Form
from scapi.diffusions.forms import magnitudes

SOFT_FALL, DEEPEST_FALL = 0.4, 0.02  # of a signed component, as shares of what it was
USUAL, FARTHEST = 0.85, 3.0  # a change is cut at this multiple of this quantile of its knot's changes


@dataclass(frozen=True)
class Damping:
    """The rare path that strays to where the field is only extrapolated brings back a wild change, which is cut.

    Changes vanish at the fixed point, so that stays where it is.
    """

    form: Form
    gain: float
    limits: Array  # (knots, 1): of the change in ψ and φ, times the anchor's weight
    logarithmic: bool = False  # whether λ's size moves in logarithms, however far, and only its direction is cut

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, estimates: Estimates, form: Form, gain: float, cuts: bool, logarithmic: bool) -> Damping:
        estimates = _split(form, estimates)[0] if logarithmic else estimates
        sizes = np.nan_to_num(_sizes(form, estimates), nan=np.inf)
        limits = FARTHEST * np.quantile(sizes, USUAL, axis=1, keepdims=True, method="higher")
        limits[-1 if cuts else slice(None)] = np.inf  # the horizon's values are exact
        return cls(form, gain, limits, logarithmic)

    @np.errstate(all="ignore")
    def __call__(self, estimates: Estimates) -> Estimates:
        if not self.logarithmic:
            return self._damped(estimates)
        turned, growth = _split(self.form, estimates)
        return estimates._replace(target=self._damped(turned).target * growth**self.gain)

    def _damped(self, estimates: Estimates) -> Estimates:
        shares = np.fmin(self.limits / estimates.weights / _sizes(self.form, estimates), 1)[..., None]
        target = estimates.current + self.gain * shares * (estimates.target - estimates.current)
        target = self._signs_kept(estimates, target)
        if not estimates.gradient[-1].any():
            target[-1] = 0
        return estimates._replace(target=target)

    def _signs_kept(self, estimates: Estimates, target: Array) -> Array:
        """A noisy or overshooting estimate of marginal utility must not cross 0."""
        ratio = target / estimates.current
        eased = np.maximum(SOFT_FALL * np.exp(ratio / SOFT_FALL - 1), DEEPEST_FALL)
        falls = (self.form.signs != 0) & (ratio < SOFT_FALL)
        # The others are fitted as ratios to those. Divided by a noisy estimate near 0, they would be all noise.
        held_back = np.min((1 - SOFT_FALL) / (1 - ratio), axis=2, keepdims=True, where=falls, initial=1)
        shortened = estimates.current + held_back * (target - estimates.current)
        target = np.where(falls, eased * estimates.current, target)
        rescaled = shortened * magnitudes(self.form.signs, target) / magnitudes(self.form.signs, shortened)
        return np.where((self.form.signs == 0) & (held_back < 1), rescaled, target)


def _split(form: Form, estimates: Estimates) -> tuple[Estimates, Array]:
    """With targets of the field's own size, and the factors by which they were larger, (knots, anchors, 1)."""
    slopes = form.frame.slopes(estimates.s)[0]
    after, before = (
        np.abs(part / slopes).sum(axis=2, keepdims=True, where=form.signs != 0)
        for part in (estimates.target, estimates.current)
    )
    growth = np.where(after > 0, after / before, 1)
    return estimates._replace(target=estimates.target / growth), growth


def _sizes(form: Form, estimates: Estimates) -> Array:
    slopes = form.frame.slopes(estimates.s)[0]
    units = slopes * magnitudes(form.signs, estimates.current / slopes)
    return np.linalg.norm((estimates.target - estimates.current) / units, axis=2)
