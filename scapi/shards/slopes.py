"""The job behind a policy's own guide: the slope of its guided growth in the start, at the anchors of every knot."""

from dataclasses import dataclass

import numpy as np

from scapi.adjoints.backend import Backend, PathSums
from scapi.adjoints.noise import path_normals
from scapi.adjoints.schedule import tabulate
from scapi.arrays import Array
from scapi.shards.continuations import Continuations

NUDGE = 0.01  # in stationary standard deviations


@dataclass(frozen=True)
class Slopes(Continuations):
    """`field` is the guide. The plain mean of the slopes is Newton's step toward the gradient of the policy's value.

    The policy need not be greedy for anything, so the adjoint does not serve: the slopes are differences on one noise.
    """

    @property
    def path_steps(self) -> int:
        return super().path_steps * (1 + self.field.factors)

    def _simulate(
        self, backend: Backend, times: Array, starts: Array, random: np.random.Generator
    ) -> tuple[PathSums, PathSums]:
        factors = self.field.factors
        noise = path_normals(random, len(starts), len(times) - 1, factors)
        schedule = tabulate(backend.model, self.field, times, policy=self.policy)
        sums = backend.simulate(schedule, starts, noise)
        nudged = [backend.simulate(schedule, starts + nudge, noise).growth for nudge in NUDGE * np.eye(factors)]
        with np.errstate(invalid="ignore"):  # paths that overflow are for the driver to deal with
            slopes = (np.stack(nudged, axis=-1) - sums.growth[..., None]) / NUDGE
        even = sums._replace(growth=np.zeros_like(sums.growth), adjoint=slopes, control=np.zeros_like(slopes))
        return even, even
