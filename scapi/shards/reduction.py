"""The anchors that the driver need not see: their shards send only the sums of the regression."""

from dataclasses import dataclass
from typing import NamedTuple

from scapi.adjoints.backend import Backend
from scapi.fields.features import Features
from scapi.fields.ridge import Moments
from scapi.shards.continuations import Continuations
from scapi.shards.sizes import ceil_divide

# With many anchors a shard takes several blocks of them, so that the driver's work stops growing with the budget.
ENOUGH_SHARDS = 2**14
MOST_BLOCKS = 256


class Sums(NamedTuple):
    knot: int
    moments: Moments
    kkt_gap: float


@dataclass(frozen=True)
class Reduction:
    """A block is a shard of `job`. This runs those after the first `skipped` of each knot."""

    job: Continuations
    skipped: int
    features: Features

    @property
    def _blocks(self) -> range:
        """Of each knot."""
        return range(self.skipped, len(self.job) // len(self.job.knots))

    @property
    def _blocks_a_shard(self) -> int:
        return min(max(len(self.job) // ENOUGH_SHARDS, 1), MOST_BLOCKS)

    @property
    def path_steps(self) -> int:
        left = max(self.job.anchors - self.skipped * self.job.shard_anchors, 0)
        return self.job.path_steps // self.job.anchors * left

    def __len__(self) -> int:
        return len(self.job.knots) * ceil_divide(len(self._blocks), self._blocks_a_shard)

    def run(self, index: int, backend: Backend) -> Sums:
        group, knot = divmod(index, len(self.job.knots))
        total, kkt_gap = None, 0.0
        for block in self._blocks[group * self._blocks_a_shard :][: self._blocks_a_shard]:
            estimates = self.job.run(block * len(self.job.knots) + knot, backend)
            moments = estimates.moments(self.features)
            total, kkt_gap = total + moments if total else moments, max(kkt_gap, estimates.kkt_gap)
        assert total
        return Sums(knot, total, kkt_gap)
