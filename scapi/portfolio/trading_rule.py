"""The rule that turns today's holdings into tomorrow's when trading costs money.

From the holdings w it takes the u within the limits that maximizes

    σ·(mᵀu − uᵀHu/2)  +  τ·(ω·nᵀu − (u − a)ᵀS(u − a)/2)  −  costᵀ|u − w|.

The first term is the frictionless objective over the next σ years, about one period, with H = γΣ and m at the state
that is expected meanwhile. The second is what the holdings are worth after that, for the τ years in which a trade pays
off. Its aim a is the frictionless optimum at the state that is expected on average over h years, and n = m − Ha is the
price of the limits there. S is H, scaled so that a bet that is dear or has little risk gets longer to pay off, as is
optimal for quadratic costs. As the horizon nears, the second term fades and σ becomes the last period.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from scapi.arrays import Array, Arrays
from scapi.portfolio.dynamics import Dynamics, trusted
from scapi.problem.risk_model import Covariance, RiskModel
from scapi.problem.trading import TradingTerms

if TYPE_CHECKING:
    from scapi.numerics.qp.low_rank import LowRankTradeQP
    from scapi.numerics.qp.trades import TradeQP

SHORTEST = 1e-6  # years: at the horizon itself, M must still be regular
CHEAPEST = 0.01  # of the largest cost: a free asset must not make S singular
LONGEST_RATIO = 100.0  # between the payback time along any direction and the usual one


class Tuning(NamedTuple):
    """The few numbers of a rule, which are fitted by simulation. The names are a stored format."""

    payback: float  # τ, in years
    look_ahead: float  # h, in years
    tilt: float = 0.0  # the power by which τ rises as the variance of a bet falls
    cost_tilt: float = 0.0  # the power of its cost by which that variance is divided
    limit_weight: float = 1.0  # ω
    periods: float = 1.0  # σ, in periods between dates


@dataclass(frozen=True, eq=False)
class TradingRule:
    """A mandate's trading terms, with the tuning that suits them. With none, it trades all the way to the target."""

    model: Dynamics
    terms: TradingTerms
    tuning: Tuning | None = None

    def trade(
        self, time: float, x: Array, hedge: Array, target: Array, holdings: Array, field: Callable[[Array], Array]
    ) -> Array:
        """The weights after trading, (points, assets).

        hedge and target: G and the frictionless weights at x, each (points, ...). field: G at other states.
        """
        if not (tuning := self.tuning):
            return target
        model = self.model
        period = max(min(1 / self.terms.per_year, model.horizon - time), SHORTEST)
        left, aim, soon = max(model.horizon - time - period, 0.0), target, x
        near = period * (1 + (tuning.periods - 1) * math.tanh(left / (period * max(tuning.periods, 1))))
        ahead, later_hedge = x, hedge
        if model.factors:
            # The means over two exponential times, on paths that are weighted by utility.
            far = period / 2 + tuning.look_ahead * math.tanh(left / (2 * tuning.look_ahead))
            years, drift = np.array([[[near / 2]], [[far]]]), model.drift(model.exposures(target), hedge)
            soon, ahead = (x + years * drift) @ np.linalg.inv(np.eye(model.factors) + years * model.mean_reversion.T)
            aim = model.best_weights(ahead, later_hedge := field(ahead))
        share, risk = math.tanh(left / tuning.payback), aim @ model.curvature
        plain, tilted = tuning.payback * share * (1 - share), tuning.payback * share**2
        price = tuning.payback * share * tuning.limit_weight**share * (model.linear_term(ahead, later_hedge) - risk)
        linear = near * model.linear_term(soon, hedge) + price + plain * risk + tilted * (aim @ self._tilted)
        return trusted(*self._qp.solve(near + plain, tilted, linear, holdings))

    @cached_property
    def _tilted(self) -> Covariance:
        """S. Its directions are independent bets of equal cost, and on average it is as large as H."""
        assert self.tuning
        cost, curvature = self.terms.cost if self.terms.cost.any() else np.ones(self.model.assets), self.model.curvature
        scale = np.maximum(cost / cost.max(), CHEAPEST) ** (self.tuning.cost_tilt / 2)
        if isinstance(curvature, RiskModel):
            return _tilted_risk_model(curvature, scale, self.tuning.tilt)
        variances, directions = np.linalg.eigh(curvature / scale / scale[:, None])
        variances = np.maximum(variances, 1e-15 * variances[-1])
        longer = _longer(variances, self.tuning.tilt)
        root = scale[:, None] * directions * np.sqrt(variances * longer / longer.mean())
        return np.asarray(root @ root.T)

    @cached_property
    def _qp(self) -> TradeQP | LowRankTradeQP:
        from scapi.numerics.qp.low_rank import LowRankTradeQP  # only now, as Numba is slow to load
        from scapi.numerics.qp.trades import TradeQP

        solver: Any = LowRankTradeQP if isinstance(self._tilted, RiskModel) else TradeQP
        made = solver(self.model.curvature, self._tilted, self.terms.cost, self.model.limits, self.terms.max_turnover)
        return cast("TradeQP | LowRankTradeQP", made)

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "terms": self.terms, "tuning": self.tuning}


def _longer(variances: Array, tilt: float) -> Array:
    """The payback times of bets with these variances, in any common unit."""
    times = variances**-tilt
    return np.asarray(np.minimum(times, LONGEST_RATIO * np.median(times)))


def _tilted_risk_model(curvature: RiskModel, scale: Array, tilt: float) -> RiskModel:
    """S as a risk model. Its bets are each asset's own risk, and the principal components of the common risk."""
    own = curvature.specific / scale**2
    directions, sizes, turns = np.linalg.svd(curvature.root / scale[:, None], full_matrices=False)
    beside = own @ directions**2  # the specific variance of each component
    longer = _longer(np.r_[own, sizes**2 + beside], tilt)
    of_assets, of_components = np.split(longer / longer[: len(own)].mean(), [len(own)])
    # A component's specific part has the assets' payback, and its common part makes up the rest.
    rest = (sizes**2 + beside) * of_components - (own * of_assets) @ directions**2
    weights = np.maximum(rest / np.maximum(sizes**2, 1e-300), 0)
    return RiskModel(curvature.root @ turns.T, np.diag(weights), curvature.specific * of_assets)


def rule_arrays(rule: TradingRule | None) -> dict[str, Any]:
    """A rule as named arrays. The names are a stored format: renaming one needs a migration."""
    if not rule:
        return {}
    numbers = {"cost": rule.terms.cost, "per_year": rule.terms.per_year, "max_turnover": rule.terms.max_turnover}
    numbers |= rule.tuning._asdict() if rule.tuning else {}
    return {f"trading.{name}": np.array(value, float) for name, value in numbers.items()}


def read_rule(arrays: Arrays, model: Dynamics, assets: tuple[str, ...]) -> TradingRule | None:
    if "trading.cost" not in arrays:
        return None
    numbers = (float(arrays[f"trading.{name}"]) for name in ("per_year", "max_turnover"))
    terms, is_tuned = TradingTerms(assets, arrays["trading.cost"], *numbers), "trading.payback" in arrays
    tuning = Tuning(*(float(arrays[f"trading.{name}"]) for name in Tuning._fields)) if is_tuned else None
    return TradingRule(model, terms, tuning)
