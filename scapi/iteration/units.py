"""The tanh units of an iterate's fit: where they go, and how many are worth having.

Each unit lets a little more of the paths' noise into the field. The ridge penalty cannot keep it out, because training
spreads the signal over all the units that it is given. So units are added in stages, while they lower the fit's risk.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from scapi.adjoints.model import Model
from scapi.arrays import Array
from scapi.fields import training
from scapi.fields.features import Features
from scapi.fields.projection import Sample
from scapi.fields.ridge import Ridge, fit_ridge
from scapi.iteration.fitting import target_score
from scapi.iteration.probes import Probes
from scapi.shards.continuations import Continuations, Estimates
from scapi.shards.streams import Purpose, stream

STAGE = 1.5  # times as many units
# Of the fit's own penalty. Under the whole of it, training sharpens the units just to make their coefficients small.
TRAINING_PENALTY = 0.01
TRAINED_FREEDOM = 1.5  # the degrees of freedom of a trained unit, where a fixed one has 1


@dataclass(frozen=True)
class UnitChoice:
    """Places, trains and counts units, on the anchors that the driver kept of one job."""

    model: Model
    job: Continuations
    kept: Sequence[Estimates]
    probes: Probes
    pool: Executor

    def placed(self, features: Features, units: int) -> Features:
        """With new units at random, up to this many."""
        centres = np.vstack(list(self.probes.x))
        return training.soften(training.add_units(features, units - features.units, centres, self._random), self._blur)

    def trained(self, features: Features, most: int) -> Features:
        """With as many more units as pay, up to `most`."""
        best = self._train(self.placed(features, features.units))
        while best.units < most:
            wider = self._train(self.placed(best, min(math.ceil(STAGE * best.units), most)))
            if self._risk(wider) >= self._risk(best):
                break
            best = wider
        return best

    @cached_property
    def _random(self) -> np.random.Generator:
        return stream(self.job.seed, Purpose.FEATURES, self.job.iterate)

    @property
    def _blur(self) -> Array:
        """A unit that one step's noise can cross would put more noise into the control variate than it takes out."""
        return self.model.factor_covariance * self.model.horizon / self.job.steps

    def _train(self, features: Features) -> Features:
        def sample(estimates: Estimates, share: float) -> Sample:
            penalty = max(TRAINING_PENALTY * self._ridge(features, estimates).penalty, 1e-10)
            return Sample(estimates.x, estimates.target @ self.probes.metric, share * estimates.weights, penalty)

        samples = list(self.pool.map(sample, self.kept, self.probes.knot_shares))
        return training.train(features, samples, self._blur, self.pool, np.vstack(list(self.probes.x)))

    def _risk(self, features: Features) -> float:
        """The mean squared error of the weights that a fit on all the job's anchors would have, plus a constant."""
        return float(self.probes.knot_shares @ list(self.pool.map(partial(self._risk_at_knot, features), self.kept)))

    def _risk_at_knot(self, features: Features, estimates: Estimates) -> float:
        ridge, design = self._ridge(features, estimates), features.roughly(estimates.x)
        residual = (estimates.target - design @ ridge.coefficients[:, : self.model.factors]) @ self.probes.metric
        leverage = np.minimum(ridge.leverage(design, estimates.weights), 0.99)
        # A residual is too small by what the fit took of its noise, and the fit on all anchors takes a share of that.
        optimism = TRAINED_FREEDOM * (1 + len(design) / self.job.anchors) * leverage / (1 - leverage)
        return float(np.average((1 + optimism) * np.sum(residual**2, axis=1), weights=estimates.weights))

    def _ridge(self, features: Features, estimates: Estimates) -> Ridge:
        return fit_ridge(estimates.moments(features), features, target_score(self.probes))
