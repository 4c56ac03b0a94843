"""The job behind R^u: estimate the defect of the open-loop adjoint at the anchors of every knot."""

from dataclasses import dataclass

import numpy as np

from scapi.adjoints import estimator
from scapi.adjoints.backend import Backend, PathSums
from scapi.adjoints.blend import Blend
from scapi.adjoints.defect import defect_along
from scapi.adjoints.noise import path_normals
from scapi.adjoints.schedule import tabulate
from scapi.arrays import Array
from scapi.fields.field import Field
from scapi.problem.recipe import Sampling
from scapi.shards.continuations import Continuations
from scapi.shards.streams import Purpose

PATHS = 4


@dataclass(frozen=True)
class Defects(Continuations):
    """`field` is the policy's open-loop adjoint, and the target is its defect, from guided paths on one grid."""

    @classmethod
    def following(cls, job: Continuations, adjoint: Field, guide: Field) -> "Defects":
        """Of the policy that `job` simulated, with steps enough for a single grid."""
        sampling, policy = Sampling(richardson=False), job.policy or Blend.of(job.field)
        grid = job.steps * (2 if job.sampling.scheme == "trapezoid" else 1)
        budget = job.knots, job.anchors, PATHS, grid, job.seed, job.iterate
        return cls(adjoint, *budget, None, policy, guide, sampling, job.mix, Purpose.DEFECT, job.pace)

    def _simulate(
        self, backend: Backend, times: Array, starts: Array, random: np.random.Generator
    ) -> tuple[PathSums, PathSums]:
        model, policy = backend.model, self.policy or Blend.of(self.field)
        noise = path_normals(random, len(starts), len(times) - 1, model.factors)
        sums = backend.simulate(tabulate(model, self.guide or self.field, times, policy=policy), starts, noise, True)
        states = sums.states.reshape(-1, len(times), model.factors).astype(float)
        defect = np.full_like(sums.adjoint, np.nan)
        if np.all(np.abs(states) < estimator.FARTHEST_PATH):
            defect = defect_along(model, policy, self.field, times, states).reshape(defect.shape)
        return (single := sums._replace(adjoint=defect, control=np.zeros_like(defect))), single
