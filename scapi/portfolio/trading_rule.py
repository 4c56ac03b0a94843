"""The rule that turns today's holdings into tomorrow's when trading costs money.

From the holdings w it takes the u within the limits that maximizes

    −(u − a)ᵀM(u − a)/2 + τ·nᵀu − costᵀ|u − w|.

The aim a is the frictionless optimum at the state that the factors are expected to average over the next h years, and
n = m − Ha is the price of the limits that bind there, with H = γΣ. If M = τH, this is τ years of the frictionless
objective against one payment of the cost. M is tilted from that, so that a bet with little risk has longer to pay off.
Both τ and h fade as the horizon nears.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from scapi.arrays import Array, Arrays
from scapi.portfolio.dynamics import Dynamics, trusted
from scapi.problem.trading import TradingTerms

if TYPE_CHECKING:
    from scapi.numerics.trade_qp import TradeQP

SHORTEST = 1e-6  # years: at the horizon itself, M must still be regular
CHEAPEST = 0.1  # of the mean cost: a free asset must not make M singular
LONGEST_RATIO = 100.0  # between the payback time along any direction and the usual one


class Tuning(NamedTuple):
    """The few numbers of a rule, which are fitted by simulation. The names are a stored format."""

    payback: float  # τ, in years, beyond the half period for which any trade is held
    look_ahead: float  # h, in years
    tilt: float = 0.0  # the power by which τ rises as the variance of a bet falls
    cost_tilt: float = 0.0  # the power by which τ rises with the cost of a bet
    limit_weight: float = 1.0  # of τ, for the price of the limits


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

        hedge and target: G and the frictionless weights at x, each (points, ...). field: G at other states, at this time.
        """
        if not (tuning := self.tuning):
            return target
        model = self.model
        half = max(min(1 / self.terms.per_year, model.horizon - time) / 2, SHORTEST)
        left, aim = max(model.horizon - time - half, 0.0), target
        if model.factors:
            years = tuning.look_ahead * math.tanh(left / (2 * tuning.look_ahead))
            # The mean over an exponential time, on paths that are weighted by utility.
            drift = model.drift(model.exposures(target), hedge)
            x = (x + years * drift) @ np.linalg.inv(np.eye(model.factors) + years * model.mean_reversion.T)
            aim = model.best_weights(x, hedge := field(x))
        share = math.tanh(left / tuning.payback)
        plain, tilted = half + tuning.payback * share * (1 - share), tuning.payback * share**2
        of_price = half + tuning.payback * share * tuning.limit_weight**share
        linear = of_price * model.linear_term(x, hedge) + (plain - of_price) * (aim @ model.curvature)
        return trusted(*self._qp.solve(plain, tilted, linear + tilted * (aim @ self._tilted), holdings))

    @cached_property
    def _tilted(self) -> Array:
        """H, with each direction scaled by its cost and its variance, relative to the usual ones."""
        assert self.tuning
        cost, curvature = self.terms.cost, self.model.curvature
        dearness = np.maximum(cost / cost.mean(), CHEAPEST) if cost.any() else np.ones(len(cost))
        # In units of each asset's own variance and cost, the directions are those of the correlations.
        own = np.diag(curvature) ** -self.tuning.tilt * dearness**self.tuning.cost_tilt
        scale = np.sqrt(np.diag(curvature))
        variances, directions = np.linalg.eigh(curvature / scale / scale[:, None])
        variances = np.maximum(variances, 1e-14)
        longer = np.minimum((variances / _geometric_mean(variances)) ** -self.tuning.tilt, LONGEST_RATIO)
        root = (directions * np.sqrt(variances * longer)) * (scale * np.sqrt(own / _geometric_mean(own)))[:, None]
        return np.asarray(root @ root.T)

    @cached_property
    def _qp(self) -> TradeQP:
        from scapi.numerics.trade_qp import TradeQP  # only now, as Numba is slow to load

        return TradeQP(self.model.curvature, self._tilted, self.terms.cost, self.model.limits, self.terms.max_turnover)

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "terms": self.terms, "tuning": self.tuning}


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


def _geometric_mean(values: Array) -> float:
    return math.exp(np.log(values).mean())
