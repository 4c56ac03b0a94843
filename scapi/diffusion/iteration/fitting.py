"""The fit of the next field to the estimates at the anchors.

The estimates are damped and turned into rows of responses. The features are chosen and trained on those rows, and a
ridge regression at each knot gives the coefficients.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from scapi.arrays import Array, Flags
from scapi.diffusion.iteration.forms import magnitudes, responses
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.paths.continuations import AdjointEstimates, AdjointJob
from scapi.diffusion.rules.field import AdjointField, FieldForm, vanishing
from scapi.numerics.fields import training
from scapi.numerics.fields.features import Features, Shape
from scapi.numerics.fields.ridge import Moments, Ridge, fit_ridge
from scapi.numerics.fields.training import KnotSample

SOFT_FALL, DEEPEST_FALL = 0.4, 0.02  # of a signed component, as shares of what it was
USUAL, FARTHEST = 0.85, 3.0  # a change is cut at this multiple of this quantile of its knot's changes
LEAST_PENALTY = 1e-8
CLEARLY_LESS, BY_CHANCE = 0.25, 1.3  # ratios of squared errors
AFFINE_ENOUGH = 1e-5  # an error of λ that needs no further terms
POINTS_PER_TERM = 4  # that a knot needs for quadratic terms to be tried


@dataclass(frozen=True)
class Damping:
    """Limits how far the estimates pull the field in one iterate. Changes vanish at the fixed point, so that stays.

    The rare path that strays to where the field is only extrapolated brings back a wild change, which is cut.
    """

    form: FieldForm
    gain: float
    limits: Array  # (knots, 1): of the change in ψ and φ, times the anchor's weight
    logarithmic: bool  # whether λ's size moves in logarithms, however far, and only its direction is cut

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, estimates: AdjointEstimates, form: FieldForm, gain: float, cuts: bool, logarithmic: bool) -> Self:
        estimates = _split(form, estimates)[0] if logarithmic else estimates
        sizes = np.nan_to_num(_sizes(form, estimates), nan=np.inf)
        limits = FARTHEST * np.quantile(sizes, USUAL, axis=1, keepdims=True, method="higher")
        limits[-1 if cuts else slice(None)] = np.inf  # the horizon's values are exact
        return cls(form, gain, limits, logarithmic)

    @np.errstate(all="ignore")
    def __call__(self, estimates: AdjointEstimates) -> AdjointEstimates:
        if not self.logarithmic:
            return self._damped(estimates)
        turned, growth = _split(self.form, estimates)
        return estimates._replace(target=self._damped(turned).target * growth**self.gain)

    def _damped(self, estimates: AdjointEstimates) -> AdjointEstimates:
        shares = np.fmin(self.limits / estimates.weights / _sizes(self.form, estimates), 1)[..., None]
        target = estimates.current + self.gain * shares * (estimates.target - estimates.current)
        target = self._signs_kept(estimates, target)
        if not estimates.gradient[-1].any():
            target[-1] = 0
        return estimates._replace(target=target)

    def _signs_kept(self, estimates: AdjointEstimates, target: Array) -> Array:
        """The targets, held back so that a noisy or overshooting estimate of marginal utility does not cross 0."""
        ratio = target / estimates.current
        sharp = np.maximum(SOFT_FALL * np.exp(ratio / SOFT_FALL - 1), DEEPEST_FALL)
        falls = (self.form.signs != 0) & (ratio < SOFT_FALL)
        # The others are fitted as ratios to those. Divided by a noisy estimate near 0, they would be all noise.
        held_back = np.min((1 - SOFT_FALL) / (1 - ratio), axis=2, keepdims=True, where=falls, initial=1)
        shortened = estimates.current + held_back * (target - estimates.current)
        target = np.where(falls, sharp * estimates.current, target)
        rescaled = shortened * magnitudes(self.form.signs, target) / magnitudes(self.form.signs, shortened)
        return np.where((self.form.signs == 0) & (held_back < 1), rescaled, target)


def _split(form: FieldForm, estimates: AdjointEstimates) -> tuple[AdjointEstimates, Array]:
    """The estimates with targets of the field's own size, and the factors that this removes, (knots, anchors, 1)."""
    slopes = form.frame.slopes(estimates.s)[0]
    after, before = (
        np.abs(part / slopes).sum(axis=2, keepdims=True, where=form.signs != 0)
        for part in (estimates.target, estimates.current)
    )
    growth = np.where(after > 0, after / before, 1)
    return estimates._replace(target=estimates.target / growth), growth


def _sizes(form: FieldForm, estimates: AdjointEstimates) -> Array:
    """The size of each anchor's change of λ, in the units of ψ and φ."""
    slopes = form.frame.slopes(estimates.s)[0]
    units = slopes * magnitudes(form.signs, estimates.current / slopes)
    return np.linalg.norm((estimates.target - estimates.current) / units, axis=2)


class KnotRows(NamedTuple):
    """One knot's sound anchors, ready for regression."""

    y: Array
    weights: Array
    responses: Array  # ψ or φ, then p by rows, then the actions


def is_sound(estimates: AdjointEstimates) -> Flags:
    """Whether each estimate is a number that can be squared, (knots, anchors)."""
    parts = estimates.target, estimates.gradient, estimates.hessian.reshape(*estimates.weights.shape, -1)
    return np.all(np.abs(np.concatenate(parts, axis=2)) < 1e150, axis=2)


@np.errstate(all="ignore")
def rows_of(estimates: AdjointEstimates, form: FieldForm) -> list[KnotRows]:
    slopes = form.frame.slopes(estimates.s)[0]
    # P is fitted relative to the plain gradient on the same paths. Under power utility their noise cancels exactly.
    sizes = np.maximum(np.abs(estimates.gradient), DEEPEST_FALL * np.abs(estimates.target)) / slopes
    root = slopes * np.sqrt(magnitudes(form.signs, sizes))
    shape = estimates.hessian / root[..., None] / root[..., None, :]
    shape = ((shape + shape.swapaxes(2, 3)) / 2).reshape(*root.shape[:2], -1)
    least = estimates.actions.min(axis=1, keepdims=True, where=estimates.actions > 0, initial=1)
    actions = np.where(form.positive, np.log(np.maximum(estimates.actions, least)), estimates.actions)
    columns = np.concatenate([responses(form, estimates.s, estimates.target), shape, actions], axis=2)
    sound = is_sound(estimates) & np.isfinite(columns).all(axis=2)
    by_knot = zip(form.frame(estimates.s), estimates.weights, columns, sound, strict=True)
    return [KnotRows(y[kept], weights[kept], values[kept]) for y, weights, values, kept in by_knot]


def moments_of(rows: KnotRows, features: Features) -> Moments:
    return Moments.of(features(rows.y), rows.responses, rows.weights)


@dataclass(frozen=True)
class MomentsJob:
    """The job of the shards after those that the driver keeps. They send back only the regression's sums."""

    job: AdjointJob
    skipped: int
    damping: Damping
    form: FieldForm
    features: Features

    @property
    def path_steps(self) -> int:
        return self.job.path_steps // len(self.job) * len(self)

    def __len__(self) -> int:
        return max(len(self.job) - self.skipped, 0)

    def run(self, index: int, problem: Diffusion) -> list[Moments]:
        estimates = self.damping(self.job.run(self.skipped + index, problem))
        return [moments_of(rows, self.features) for rows in rows_of(estimates, self.form)]


def fit_field(
    form: FieldForm, knots: Array, features: Features, by_knot: Sequence[KnotRows | None], moments: Sequence[Moments]
) -> tuple[AdjointField, float]:
    """The field, and the root mean square of its errors in ψ and φ on held-out anchors.

    A knot without rows takes the field of the next one. If that is the horizon, λ is to vanish there.
    """
    states, fitted, misfits = len(form.signs), {}, []
    # A knot with less than the usual penalty would extrapolate unlike its neighbours, and paths feel that change.
    penalties = [_own_ridge(each, features).penalty for each, rows in zip(moments, by_knot, strict=True) if rows]
    least = max(float(np.median(penalties)), LEAST_PENALTY)
    for knot, rows in enumerate(by_knot):
        if rows:
            ridges = _ridges(moments[knot], features, states, least)
            edges = [0, states, states + states**2, None]
            fitted[knot] = np.hstack([ridge.coefficients[:, edges[k] : edges[k + 1]] for k, ridge in enumerate(ridges)])
            misfits.append(_squared_error(ridges[0], rows, features))
    if len(knots) - 1 not in fitted:
        levels = np.array([features(np.zeros(states)) @ each[:, :states] for each in fitted.values()])
        fall = vanishing(knots[list(fitted)], levels, knots[-1]) - levels[-1]
        fitted[len(knots) - 1] = last = fitted[max(fitted)].copy()
        last[0, :states] += fall * np.abs(form.signs)
    table = np.array([fitted[min(known for known in fitted if known >= knot)] for knot in range(len(knots))])

    own, signed = table[..., :states], form.signs != 0
    shared = own[..., signed].sum(axis=2, keepdims=True) / max(signed.sum(), 1)
    constant = np.eye(features.size, 1) * form.signs
    columns = np.where(signed, own, shared), np.where(signed, constant, own), table[..., states:]
    return AdjointField(form, knots, features, np.concatenate(columns, axis=2)), float(np.sqrt(np.mean(misfits)))


def _ridges(moments: Moments, features: Features, states: int, least: float) -> list[Ridge]:
    """One knot's fits for λ, P and the actions. Each has its own penalty, as only P has noise that never fades."""
    columns = np.eye(len(moments.products) - features.size)
    scores = np.split(columns, [states, states + states**2], axis=1)
    return [fit_ridge(moments, features, score, least) for score in scores]


def _own_ridge(moments: Moments, features: Features) -> Ridge:
    """One knot's fit, with the penalty that λ alone would choose."""
    return fit_ridge(moments, features, np.eye(len(moments.products) - features.size, features.slopes.shape[1]))


def misfit_on_paths(field: AdjointField, by_knot: Sequence[KnotRows | None]) -> float:
    """The root mean square of the field's errors in ψ and φ, at the anchors that follow the policy's own law."""
    states, squares = len(field.form.signs), []
    columns = np.arange(states) + states * (field.form.signs == 0)
    for rows, coefficients in zip(by_knot, field.coefficients, strict=True):
        if rows:
            near = rows.weights == rows.weights.max()
            errors = rows.responses[near, :states] - field.features(rows.y[near]) @ coefficients[:, columns]
            squares.append(np.mean(np.sum(errors**2, axis=1)) / max(1 - field.features.size / len(rows.y), 0.1))
    return float(np.sqrt(np.mean(squares)))


def unit_of(form: FieldForm, by_knot: Sequence[KnotRows]) -> float:
    """The unit of the errors in ψ and φ: 1 if they are relative already, and else the size of φ."""
    squares = [np.average(np.sum(r.responses[:, : len(form.signs)] ** 2, axis=1), weights=r.weights) for r in by_knot]
    return 1.0 if form.signs.any() else float(np.sqrt(np.mean(squares))) or 1.0


def trained_features(
    features: Features,
    units: int,
    by_knot: Sequence[KnotRows],
    blur: Array,
    random: np.random.Generator,
    pool: Executor,
) -> Features:
    """Tanh features with this many units, trained on λ from the present ones."""
    states = by_knot[0].y.shape[1]
    features = features if features.shape == Shape.TANH else Features.affine(states)
    if not units:
        return features
    centres = np.vstack([rows.y for rows in by_knot])
    grown = training.soften(training.add_units(features, units - features.units, centres, random), blur)

    def sample(rows: KnotRows) -> KnotSample:
        penalty = _own_ridge(moments_of(rows, grown), grown).penalty
        return KnotSample(rows.y, rows.responses[:, :states], rows.weights, max(penalty, LEAST_PENALTY))

    samples = list(pool.map(sample, by_knot))
    return training.soften(training.narrow(training.train(grown, samples, blur, pool), samples), blur)


def may_be_quadratic(problem: Diffusion) -> bool:
    settings = problem.solver
    return settings.recipe == "default" and settings.field == "auto" and not settings.features


def quadratic_if_exact(form: FieldForm, rows: KnotRows) -> Features:
    """The quadratic features if they fit these noiseless rows, else affine ones. Only ψ counts: φ has no unit yet."""
    affine = Features.affine(len(form.signs))
    rows = rows._replace(responses=rows.responses[:, : len(form.signs)] * np.abs(form.signs))
    features = quadratic_if_better(affine, form, [rows], in_use=False)
    return features if _held_out_error(features, [rows]) < (AFFINE_ENOUGH * unit_of(form, [rows])) ** 2 else affine


def quadratic_if_better(features: Features, form: FieldForm, by_knot: Sequence[KnotRows], in_use: bool) -> Features:
    """The quadratic terms in place of these features, if they explain most of the bending and fit as well.

    With Gaussian factors ψ is exactly quadratic. Tanh units only approach that, and level off beyond the anchors.
    So terms that are in use give way only to units that are clearly better, which noise alone never makes them.
    """
    states = len(form.signs)
    quadratic = Features.quadratic(states)
    if POINTS_PER_TERM * quadratic.size > min(len(rows.y) for rows in by_knot):
        return features
    plain = _held_out_error(Features.affine(states), by_knot)
    if plain < (AFFINE_ENOUGH * unit_of(form, by_knot)) ** 2:
        return features
    curved = _held_out_error(quadratic, by_knot)
    # Terms in a state along which nothing bends hold only noise, which grows with the square of a path's distance.
    for state in range(states):
        kept = quadratic.slopes[:, state] == 0
        fewer = replace(quadratic, slopes=quadratic.slopes[kept], offsets=quadratic.offsets[kept])
        if fewer.units and (error := _held_out_error(fewer, by_knot)) < min(BY_CHANCE * curved, (plain + curved) / 2):
            quadratic, curved = fewer, error
    if curved > (1 if in_use else CLEARLY_LESS) * plain:
        return features
    margin = CLEARLY_LESS if in_use else 1 / training.NEARLY_AS_WELL
    if features.units and _held_out_error(features, by_knot) < curved * margin:
        return features
    return quadratic


def _held_out_error(features: Features, by_knot: Sequence[KnotRows]) -> float:
    ridges = (_own_ridge(moments_of(rows, features), features) for rows in by_knot)
    return float(np.mean([_squared_error(*each, features) for each in zip(ridges, by_knot, strict=True)]))


def _squared_error(ridge: Ridge, rows: KnotRows, features: Features) -> float:
    """The mean squared error in ψ and φ at one knot, with each anchor left out in turn."""
    squares = ridge.held_out_squares(features(rows.y), rows.responses[:, : rows.y.shape[1]], rows.weights)
    return float(np.average(squares, weights=rows.weights))
