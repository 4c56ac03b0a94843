"""The `trading:` block: what a trade costs, how often one is made, and how large it may be."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.problem.values import read_only


@dataclass(frozen=True, eq=False)
class TradingTerms:
    """At each date the holdings w become u, and wealth is multiplied by 1 − costᵀ|u − w|."""

    assets: tuple[str, ...]
    cost: Array  # (assets,): a share of each amount that is bought or sold
    per_year: float = 12.0  # trading dates
    max_turnover: float = math.inf  # of Σ|u − w| at one date, unless the limits need more

    @property
    def is_free(self) -> bool:
        """Whether nothing stands in the way of holding the policy's weights at every date."""
        return not self.cost.any() and math.isinf(self.max_turnover)

    def among(self, assets: tuple[str, ...]) -> "TradingTerms":
        """The same terms for some of the assets."""
        cost = read_only([self.cost[self.assets.index(asset)] for asset in assets])
        return TradingTerms(assets, cost, self.per_year, self.max_turnover)

    def stated(self) -> dict[str, Any]:
        cost = dict(zip(self.assets, self.cost.tolist(), strict=True)) if np.ptp(self.cost) else float(self.cost[0])
        limit = None if math.isinf(self.max_turnover) else self.max_turnover
        return {"cost": cost, "per_year": self.per_year, "max_turnover": limit}
