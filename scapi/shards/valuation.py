"""The job behind a certainty equivalent: guided paths from the start."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scapi.adjoints import estimator
from scapi.adjoints.backend import Backend
from scapi.adjoints.blend import Blend
from scapi.arrays import Array
from scapi.fields.field import Field
from scapi.shards.sizes import ceil_divide, groups_per_shard
from scapi.shards.streams import Purpose, stream

SHARD_PAIRS = 256  # a few thousand paths are often enough, and should still fill several workers
ENOUGH_PATHS = 256  # with fewer, a sample that must be cheap gives up steps before paths


class Valued(NamedTuple):
    """A policy, and the guide of its paths. The nearer that is to the policy's own value, the more even the weights."""

    guide: Field
    policy: Blend | None = None  # by default, greedy for the guide; only such a policy gives the dual's paths


@dataclass(frozen=True)
class Valuation:
    """Values some policies on the same noise."""

    policies: tuple[Valued, ...]
    paths: int
    steps: int  # of the coarse grid
    seed: int
    purpose: Purpose
    attempt: int = 0

    @staticmethod
    def sized(path_steps: float, paths: int, steps: int, fewest_steps: int) -> tuple[int, int]:
        """These paths and steps, or as many as the path-steps of one policy allow."""
        steps = min(steps, max(int(path_steps / estimator.coupled_path_steps(ENOUGH_PATHS, 1)), fewest_steps))
        return min(paths, 2 * int(path_steps / estimator.coupled_path_steps(2, steps))), steps

    @property
    def path_steps(self) -> int:
        return estimator.coupled_path_steps(self.paths, self.steps) * len(self.policies)

    @property
    def _shard_pairs(self) -> int:
        return min(SHARD_PAIRS, groups_per_shard(2, self.steps, self.policies[0].guide.factors))

    def __len__(self) -> int:
        return ceil_divide(self.paths // 2, self._shard_pairs)

    def run(self, index: int, backend: Backend) -> Array:
        """log W / χ, as (pairs, policy, grid, sign). The fine grid comes first."""
        model = backend.model
        starts = np.tile(model.start, (min(self._shard_pairs, self.paths // 2 - index * self._shard_pairs), 1))
        times = np.linspace(0, model.horizon, self.steps + 1)

        def growth(guide: Field, policy: Blend | None) -> Array:
            random = stream(self.seed, self.purpose, self.attempt, index)
            grids = estimator.simulate_coupled(backend, guide, times, starts, random, policy=policy)
            return np.stack([sums.growth for sums in grids], axis=1)

        return np.stack([growth(*valued) for valued in self.policies], axis=1)
