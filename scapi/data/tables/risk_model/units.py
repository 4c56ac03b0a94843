"""What the numbers of a risk model's file mean: a variance or a volatility, in which unit, and over which period.

The user's keys decide, and then the heading. Where neither does, yearly decimals are taken only if that is plausible.
"""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from scapi.data.tables.errors import TableError
from scapi.data.tables.risk_model.layouts import Part
from scapi.problem.messages import shown

_VOLATILITY = re.compile(r"vol|risk|std|st\.? ?dev|standard.dev|sigma(?!\W*2)|\bsd\b")
_VARIANCE = re.compile(r"var(iance)?(?![a-z])|sigma\W*2")
_PERCENT = re.compile(r"%|per ?cent|pct")
_SQUARED = re.compile(r"(%|per ?cent|pct)\W*(2|sq)|%%")
_OTHER_UNIT = re.compile(r"(?<![a-z])bps?(?![a-z])|basis")
_PERIODS = {"daily": 252, "weekly": 52, "monthly": 12, "quarterly": 4}
_YEARLY = re.compile(r"annual|yearly|p\.a\.")
# Yearly volatilities, of the median asset's specific return or of the riskiest factor, that need no key to be believed.
_LEAST_PLAIN, _MOST_PLAIN = 0.03, 1.0


class Units(NamedTuple):
    """How the numbers of one file were read."""

    is_volatility: bool
    is_percent: bool  # or its square, for a variance
    periods_per_year: float
    assumed: tuple[str, ...]  # the keys that neither the user nor the file gave

    def yearly_variances(self, part: Part) -> pd.DataFrame:
        scale = 1 if part.has_percent_signs or not self.is_percent else 100 if self.is_volatility else 10_000
        return (part.frame / scale) ** (2 if self.is_volatility else 1) * self.periods_per_year

    def __str__(self) -> str:
        unit = "decimals" if not self.is_percent else "percent" if self.is_volatility else "percent squared"
        period = "yearly" if self.periods_per_year == 1 else f"for 1/{self.periods_per_year:g} of a year"
        return f"{period}, in {unit}"


def units_of(part: Part, keys: Mapping[str, Any], is_specific: bool) -> Units:
    heading = unicodedata.normalize("NFKC", part.heading).casefold().replace("_", " ")
    is_volatility = is_specific and _is_volatility(part, heading, keys)
    is_percent, periods = _is_percent(part, heading, keys, is_volatility), _periods(part, heading, keys)
    assumed = ("unit",) * (is_percent is None) + ("periods_per_year",) * (periods is None)
    units = Units(is_volatility, bool(is_percent), periods or 1.0, assumed)
    if is_volatility and (negative := part.frame.index[part.frame.iloc[:, 0] < 0]).size:
        raise TableError(f"{part.label} has a negative volatility for {shown(negative[0])}. Correct it.")
    variances = units.yearly_variances(part).to_numpy()
    if not is_specific and len(variances) > 1 and np.all(part.frame.to_numpy().diagonal() == 1) and "unit" not in keys:
        raise TableError(f"{part.label} has ones on its diagonal, as correlations do. Give the factors' covariances.")
    typical = float(np.abs(np.median(variances) if is_specific else variances.diagonal().max())) ** 0.5
    whose = "the median asset a specific" if is_specific else "the riskiest factor a"
    found = f"Read as {units}, {part.label} gives {whose} volatility of {typical:,.1%} a year."
    if "unit" in assumed and typical >= _MOST_PLAIN:
        raise TableError(found, "unit", _unit_choices(is_volatility))
    if "periods_per_year" in assumed and typical < _LEAST_PLAIN:
        raise TableError(found, "periods_per_year", "252 for daily figures, 12 for monthly ones, or 1 if that is right")
    return units


def require_alike(label: str, own: Units, other: Units) -> None:
    """Refuse to assume yearly decimals for one file where the model's other file is in something else."""
    for key, differs in (("unit", other.is_percent), ("periods_per_year", other.periods_per_year != 1)):
        if differs and key in own.assumed:
            choices = _unit_choices(own.is_volatility) if key == "unit" else f"{other.periods_per_year:g} or 1"
            raise TableError(f"the model's other file is {other}, and {label} does not say what it is.", key, choices)


def _unit_choices(is_volatility: bool) -> str:
    return f"{'percent' if is_volatility else 'percent squared'}, or decimal if that is right"


def _is_volatility(part: Part, heading: str, keys: Mapping[str, Any]) -> bool:
    if "kind" in keys:
        return bool(keys["kind"] == "volatility")
    is_variance = bool(_VARIANCE.search(heading) or _SQUARED.search(heading)) or keys.get("unit") == "percent squared"
    if is_variance == bool(_VOLATILITY.search(heading)):
        found = f"{part.label}: the heading {shown(part.heading)} leaves open what its numbers are."
        raise TableError(found, "kind", "volatility or variance")
    return not is_variance


def _is_percent(part: Part, heading: str, keys: Mapping[str, Any], is_volatility: bool) -> bool | None:
    """None where nothing says."""
    unit, own = keys.get("unit"), "percent" if is_volatility else "percent squared"
    what = "volatilities" if is_volatility else "variances"
    if part.has_percent_signs:
        if unit not in (None, "percent") or (unit is None and not is_volatility):
            found = f"{part.label} has {what} with percent signs, so that 4% would be 0.04."
            raise TableError(found + " If that is wrong, remove the signs.", "unit", "percent if it is right")
        return is_volatility
    if unit not in (None, "decimal", own):
        raise TableError(f"{part.label} has {what}, which are not in {unit}.", "unit", f"{own} or decimal")
    if unit is not None:
        return bool(unit == own)
    says_percent = bool(_PERCENT.search(heading))
    if _OTHER_UNIT.search(heading) or (says_percent and bool(_SQUARED.search(heading)) == is_volatility):
        found = f"{part.label}: the heading {shown(part.heading)} leaves the unit of its {what} in doubt."
        raise TableError(found, "unit", f"{own} or decimal")
    return says_percent or None


def _periods(part: Part, heading: str, keys: Mapping[str, Any]) -> float | None:
    """None where nothing says. A daily model may well be stated per year, so that word settles nothing."""
    if "periods_per_year" in keys:
        return float(keys["periods_per_year"])
    if _YEARLY.search(heading):
        return 1.0
    for word, count in _PERIODS.items():
        if word in heading or word in part.label.casefold():
            found = f"{part.label} says {word}, and a market's figures are yearly."
            raise TableError(found, "periods_per_year", f"{count}, or to 1 if they are stated per year")
    return None
