"""The gain: how far to step from the simulated policy toward the one that is greedy for the fit.

A small common sample values each candidate. In the rules below, `value` gives the rate after a step of some gain.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scapi.loop.jobs import Runner
from scapi.loop.streams import Purpose
from scapi.numerics.fields.field import Field
from scapi.portfolio.aims import has_many_assets
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.iteration import fitting, work
from scapi.portfolio.iteration.features import guide_for
from scapi.portfolio.iteration.fitting import Errors, Probes
from scapi.portfolio.iteration.samples import valuation_for
from scapi.portfolio.iteration.work import NEGLIGIBLE_LOSS
from scapi.portfolio.paths.continuations import Continuations
from scapi.portfolio.paths.defects import Defects
from scapi.portfolio.paths.valuation import DUAL, POLICY, Rate, Rates, Valuation, Valued, estimate_rates
from scapi.problem.settings import Recipe

MOST_PATHS, MOST_WITH_MANY_ASSETS = 1024, 256  # of the monitor's sample
REFINEMENT = 2  # a rate needs a finer grid than the field, or it seems to fall as the steps grow
CLEARLY_WORSE = 3  # times the certified loss

GAINS = (1.0, 0.5, 0.25, 0.125)
SLOPE_STEP, SUFFICIENT_SHARE, ARMIJO_HALVINGS = 0.1, 1e-4, 12

RateAtGain = Callable[[float], Rate]
Worsening = Callable[[float], float]  # the factor by which a step of that gain multiplies the certified loss

DEFECT_ANCHORS_PER_FEATURE = 8


class Monitor:
    """Values the candidates of one iterate. They share their noise, and with one guide for all, their errors too."""

    def __init__(self, model: Dynamics, runner: Runner, seed: int, steps: int, stable_steps: int, units: int) -> None:
        self._model, self._runner, self._seed = model, runner, seed
        self._each, self.spent = work.path_step_work(model, units), 0.0
        path_steps = work.MONITOR / self._each
        paths, fewest_steps = MOST_PATHS, min(stable_steps, steps)
        if has_many_assets(model):  # the loss then steers the run, and too coarse a grid would pass for a loss
            paths, fewest_steps = MOST_WITH_MANY_ASSETS, REFINEMENT * steps
        self._paths, self._steps = Valuation.sized(path_steps, paths, REFINEMENT * steps, fewest_steps)
        self._valued: list[tuple[Field, Rates]] = []

    def rates(self, field: Field, blend: Blend | None = None, draw: int = 0, guide: Field | None = None) -> Rates:
        """The rates of the blend, or else of the policy that is greedy for the field."""
        is_plain = not (blend or draw or guide)
        if is_plain and (known := [rates for valued, rates in self._valued if valued.equals(field)]):
            return known[0]
        policy = Valued(guide or guide_for(self._model, field), blend or Blend.of(field), field)
        sample = valuation_for(self._model)((policy,), self._paths, self._steps, self._seed, Purpose.MONITOR, draw)
        rates = estimate_rates(self._model, self._runner.map(sample))
        self.spent += sample.path_steps * self._each
        if is_plain:
            self._valued.append((field, rates))
        return rates

    def loss(self, field: Field) -> float:
        """Roughly the certified yearly loss of the policy that is greedy for a field that can guide."""
        gap = self.rates(field).rate(DUAL, less=POLICY)
        loss = max(gap.value, 0) + gap.grid_change / 3
        return loss if math.isfinite(loss) else math.inf


@dataclass(frozen=True)
class BestField:
    """The field with the least certified loss so far."""

    field: Field
    loss: float
    number: int  # of the iterate that made it; 0 for the first field

    def beats(self, loss: float, factor: float = CLEARLY_WORSE) -> bool:
        """Whether a field of that loss is clearly worse than this one."""
        return loss > factor * self.loss + work.NEGLIGIBLE_LOSS


class Step(NamedTuple):
    """A gain, and the rate of the policy after it."""

    gain: float
    rate: Rate


def halving_step(
    value: RateAtGain, before: Rate | None, gains: tuple[float, ...] = GAINS, worsening: Worsening | None = None
) -> Step:
    """The longest step that loses nothing beyond the noise; the best of them if all lose.

    A small sample flatters a far-off policy's rate, so a clear change in the certified loss overrules it.
    """
    tried = []
    for gain in gains:
        rate = value(gain)
        if math.isfinite(rate.value):
            tried.append(Step(gain, rate))
            factor = worsening(gain) if worsening else 1.0
            if factor < 1 or (factor < CLEARLY_WORSE and (before is None or not _falls(before, rate))):
                return tried[-1]
    if not tried:
        raise FloatingPointError("the paths overflowed at every gain")
    return min(tried, key=lambda step: worsening(step.gain) if worsening else -step.rate.value)


def armijo_step(value: RateAtGain) -> Step:
    """Halve until the rise is a fair share of what the slope promises. `value` must use common random numbers.

    If no step is enough, the best that rises at all is taken. If the slope is negative, none is.
    """
    tried = [still := halving_step(value, None, (0.0,))]
    slope = (value(SLOPE_STEP).value - value(-SLOPE_STEP).value) / (2 * SLOPE_STEP)
    for halvings in range(ARMIJO_HALVINGS + 1 if slope > 0 else 0):
        step = Step(gain := 0.5**halvings, value(gain))
        if math.isfinite(step.rate.value):
            if step.rate.value >= still.rate.value + SUFFICIENT_SHARE * gain * slope:
                return step
            tried.append(step)
    return max(tried, key=lambda step: step.rate.value)


def certified_gain(movement: float, gradient_error: float, kkt_gap: float) -> float:
    """The gain that maximizes the paper's lower bound on the improvement, β[(1 − β/2)D² − ED − gap].

    D = movement, in the norm of γΣ; E = gradient_error, of the Hamiltonian, in the norm of its inverse.
    """
    return min(max(1 - gradient_error / movement - kkt_gap / movement**2, 0.0), 1.0) if movement else 1.0


def _falls(before: Rate, after: Rate) -> bool:
    # The errors of `after` do not count: a bad step makes them large, and would excuse itself.
    return after.value < before.value - 3 * before.standard_error - before.grid_change / 3 - 1e-6


@dataclass(frozen=True)
class Line:
    """The policies between the one that was simulated, at gain 0, and the one that is greedy for the fit, at 1."""

    model: Dynamics
    recipe: Recipe
    job: Continuations
    fit: fitting.Fit
    runner: Runner
    monitor: Monitor
    loss: float  # certified, at gain 0

    def at(self, gain: float) -> tuple[Field, Blend | None]:
        """The next field, and the next policy unless it is greedy for that field."""
        if self.recipe.damping == "field" or self.recipe.pooled:
            return self.fit.damped(gain), None
        return self.fit.target, (self.job.policy or Blend.of(self.job.field)).toward(Blend.of(self.fit.target), gain)

    def value(self, gain: float, draw: int = 0, guide: Field | None = None) -> Rate:
        return self.monitor.rates(*self.at(gain), draw, guide).rate(POLICY)

    def choose(self, before: Rate | None, probes: Probes, errors: Errors, pool: Executor) -> Step:
        """The step that the recipe's rule takes. before: the rate at gain 0."""
        rule = self.recipe.gain
        if rule == "halving":
            return halving_step(self.value, before, worsening=self._worsening if self.recipe.is_self_guided else None)
        if rule == "armijo":  # on fresh paths, or one unlucky sample would refuse every step
            return armijo_step(partial(self.value, draw=self.job.iterate, guide=guide_for(self.model, self.fit.target)))
        return self.fixed(self._certified(probes, errors, pool) if rule == "certificate" else rule)

    def fixed(self, gain: float) -> Step:
        return halving_step(self.value, None, (gain,))

    def _worsening(self, gain: float) -> float:
        return (self.monitor.loss(self.at(gain)[0]) + NEGLIGIBLE_LOSS) / (self.loss + NEGLIGIBLE_LOSS)

    def _certified(self, probes: Probes, errors: Errors, pool: Executor) -> float:
        """The certified gain. The Hamiltonian's gradient is off by the adjoint's defect, and by the fit's errors."""
        model, job, adjoint = self.model, self.job, self.fit.target
        anchors = 2 ** math.ceil(math.log2(DEFECT_ANCHORS_PER_FEATURE * (adjoint.features.size + 16)))
        defects = Defects.following(replace(job, anchors=anchors), adjoint, guide_for(model, adjoint))
        kept = fitting.first_anchors(defects, self.runner)
        defect = probes.values(fitting.regress(defects, adjoint.features, kept, probes, self.runner, pool).target)
        change = model.greedy(np.vstack(list(probes.x)), probes.values(adjoint))[0] - probes.weights
        movement = math.sqrt(probes.shares @ np.sum(change @ model.curvature * change, axis=1))
        consistency = math.sqrt(probes.shares @ np.sum(defect @ model.hedge_metric * defect, axis=1))
        numerical = movement * errors.total / errors.movement if errors.movement else 0.0
        return certified_gain(movement, consistency + numerical, errors.kkt_gap)
