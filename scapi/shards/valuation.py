"""The job behind a certainty equivalent: guided paths from the start."""

from dataclasses import dataclass

import numpy as np

from scapi.adjoints import estimator
from scapi.adjoints.backend import Backend
from scapi.arrays import Array
from scapi.fields.field import Field
from scapi.shards.sizes import ceil_divide, groups_per_shard
from scapi.shards.streams import Purpose, stream

SHARD_PAIRS = 256  # a few thousand paths are often enough, and should still fill several workers


@dataclass(frozen=True)
class Valuation:
    """Values the policy that is greedy for the field and, if asked, the myopic policy on the same noise.

    The field guides the myopic policy's paths too, which keeps their weights even over long horizons.
    """

    field: Field
    paths: int
    steps: int  # of the coarse grid
    seed: int
    purpose: Purpose
    attempt: int = 0
    with_myopic: bool = False

    @property
    def path_steps(self) -> int:
        return estimator.coupled_path_steps(self.paths, self.steps) * (1 + self.with_myopic)

    @property
    def _shard_pairs(self) -> int:
        return min(SHARD_PAIRS, groups_per_shard(2, self.steps, self.field.factors))

    def __len__(self) -> int:
        return ceil_divide(self.paths // 2, self._shard_pairs)

    def run(self, index: int, backend: Backend) -> Array:
        """log W / χ, as (pairs, policy, grid, sign). The greedy policy and the fine grid come first."""
        model = backend.model
        starts = np.tile(model.start, (min(self._shard_pairs, self.paths // 2 - index * self._shard_pairs), 1))
        times = np.linspace(0, model.horizon, self.steps + 1)

        def growth(myopic: bool) -> Array:
            random = stream(self.seed, self.purpose, self.attempt, index)
            grids = estimator.simulate_coupled(backend, self.field, times, starts, random, myopic=myopic)
            return np.stack([sums.growth for sums in grids], axis=1)

        return np.stack([growth(myopic) for myopic in (False, True)[: 1 + self.with_myopic]], axis=1)
