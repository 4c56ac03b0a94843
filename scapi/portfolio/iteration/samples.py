"""The valuations of the monitor and the certificate, cut so that even a small sample of dear paths is shared out."""

from dataclasses import dataclass

from scapi.portfolio.aims import has_many_assets
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths.valuation import Valuation

ENOUGH_SHARDS = 4
PAIRS_A_BLOCK = 32  # of the widest CPU kernel


@dataclass(frozen=True)
class SmallValuation(Valuation):
    """A `Valuation` in shards of whole blocks. A few hundred paths would otherwise be one shard, on one core."""

    @property
    def _shard_pairs(self) -> int:
        blocks = max(self.paths // (2 * PAIRS_A_BLOCK * ENOUGH_SHARDS), 1)
        return min(super()._shard_pairs, blocks * PAIRS_A_BLOCK)


def valuation_for(model: Dynamics) -> type[Valuation]:
    return SmallValuation if has_many_assets(model) else Valuation
