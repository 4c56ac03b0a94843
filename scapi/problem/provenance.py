"""Where a market came from: the span of its data, the estimate's warnings, and the assumptions laid over it.

It changes no result. It travels in the problem file, so that a report can say it without the data at hand.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.problem.messages import BadKeyError, at_key, counted, joined, shown
from scapi.problem.values import is_collection, keyed, read_only, to_finite, to_integer, to_name

KEY = "provenance"
PERCENTILES = np.arange(0, 101, 5)

_KEYS = ("from", "to", "periods", "factors", "warnings", "assumed")
_BY_ASSET = {"expected_return": "Expected returns", "compound_return": "Compound returns", "volatility": "Volatilities"}
_MOST_LISTED = 8


@dataclass(frozen=True, eq=False)
class FactorHistory:
    """What one factor did over the history, in its own units."""

    mean: float
    spread: float  # the standard deviation
    percentiles: Array  # at PERCENTILES, so from the least value to the greatest

    def rank(self, value: float) -> float:
        """The share of the history in which the factor was lower than this."""
        return float(np.interp(value, self.percentiles, PERCENTILES / 100))


@dataclass(frozen=True, eq=False)
class Provenance:
    """The `provenance:` block. A market that was typed in has at most `assumed`."""

    first: str | None = None  # the history's first period, such as 1953-01
    last: str | None = None
    periods: int | None = None
    factors: dict[str, FactorHistory] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()  # of the calibration
    assumed: tuple[str, ...] = ()  # a sentence for each assumption
    source: Any = field(default=None, repr=False)  # the history and its fit, for a bootstrap; never saved or sent

    def stated(self) -> dict[str, Any]:
        factors = {name: vars(history) for name, history in self.factors.items()}
        return dict(
            zip(_KEYS, (self.first, self.last, self.periods, factors, self.warnings, self.assumed), strict=True)
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": None}


def read_provenance(value: Any) -> Provenance | None:
    if value is None or isinstance(value, Provenance):
        return value
    block = keyed(value, _KEYS, KEY)
    first, last = (to_name(block[key], f"{KEY}.{key}") if key in block else None for key in ("from", "to"))
    with at_key(f"{KEY}.periods"):
        periods = to_integer(block["periods"]) if "periods" in block else None
    if not isinstance(factors := block.get("factors", {}), Mapping):
        raise BadKeyError(f"{KEY}.factors", f"expected an entry for each factor, but got {shown(factors)}. Remove it.")
    histories = {str(name): _factor_history(each, f"{KEY}.factors.{name}") for name, each in factors.items()}
    warnings, assumed = (_sentences(block.get(key, ()), f"{KEY}.{key}") for key in ("warnings", "assumed"))
    return Provenance(first, last, periods, histories, warnings, assumed)


def with_assumptions(provenance: Provenance | None, block: Mapping[str, Any]) -> Provenance:
    """The provenance of a market after an `assumptions:` block, as `plain_block` gives it."""
    provenance = provenance or Provenance()
    stated = [f"{what}: {_figures(block[key])}." for key, what in _BY_ASSET.items() if key in block]
    stated += [f"{key.capitalize()}: {_figures(block[key])} a year." for key in ("cash", "inflation") if key in block]
    stated += ["Correlations are stated."] * ("correlation" in block)
    stated += ["Figures are taken from a table of assumptions."] * ("file" in block)
    if "over" in block:
        stated.append(f"The stated returns are averages over the next {block['over']} years.")
    if "predictability" in block:
        stated.append(f"The predictors count for {_figures(block['predictability'])} of their estimated effect.")
    return replace(provenance, assumed=(*provenance.assumed, *stated))


def _figures(value: Any) -> str:
    """Stated figures as percents. One that is not a number is left for the assumptions' own check to refuse."""
    if isinstance(value, Mapping):
        listed = (f"{name} {_figures(figure)}" for name, figure in value.items() if figure is not None)
        return joined(listed, _MOST_LISTED)
    if is_collection(value):
        return f"stated for {counted(len(value), 'asset')}"
    try:
        return f"{100 * to_finite(value):.4g}%"
    except ValueError:
        return str(value)


def _factor_history(value: Any, key: str) -> FactorHistory:
    block = keyed(value, ("mean", "spread", "percentiles"), key)
    if len(block) < 3 or not is_collection(block["percentiles"]) or len(block["percentiles"]) != len(PERCENTILES):
        wanted = f"a mean, a spread and {len(PERCENTILES)} percentiles, from the least value to the greatest"
        raise BadKeyError(key, f"needs {wanted}. `scapi calibrate --out` writes them. Or remove the entry.")
    with at_key(key):
        percentiles = read_only(list(map(to_finite, block["percentiles"])))
        mean, spread = to_finite(block["mean"]), to_finite(block["spread"])
    if spread < 0 or (np.diff(percentiles) < 0).any():
        fault = "the spread is negative" if spread < 0 else "the percentiles must run from the least to the greatest"
        raise BadKeyError(key, f"{fault}. `scapi calibrate --out` writes them. Or remove the entry.")
    return FactorHistory(mean, spread, percentiles)


def _sentences(value: Any, key: str) -> tuple[str, ...]:
    return tuple(to_name(each, key) for each in (value if isinstance(value, list | tuple) else [value]))
