"""From a fit to the next policy: damp the field or the action, by the recipe's gain."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scapi.adjoints.blend import Blend
from scapi.adjoints.model import Model
from scapi.fields.field import Field
from scapi.iteration import fitting
from scapi.iteration.diagnosis import Errors
from scapi.iteration.families import guide_for
from scapi.iteration.gain import Step, armijo_step, certified_gain, halving_step
from scapi.iteration.monitor import Monitor
from scapi.iteration.probes import Probes
from scapi.iteration.rates import POLICY, Rate
from scapi.iteration.work import NEGLIGIBLE_LOSS
from scapi.problem.recipe import Recipe
from scapi.shards.continuations import Continuations
from scapi.shards.defects import Defects
from scapi.shards.runner import Runner

DEFECT_ANCHORS_PER_FEATURE = 8


@dataclass(frozen=True)
class Line:
    """The policies between the one that was simulated, at gain 0, and the one that is greedy for the fit, at 1."""

    model: Model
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
        """The Hamiltonian's gradient is off by the defect of the open-loop adjoint, and by the fit's own errors."""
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
