"""Figures, dates and recorded sentences as the summary gives them to a trustee."""

import calendar
import math
import re

from scapi.outputs.text import SMALLEST_SHOWN, percent, printable, rounded
from scapi.portfolio.assessment import Interval

NARROW = 1e-3  # an interval of yearly rates that is no wider is lost in the rounding

_DATE = re.compile(r"(\d{4})-(0[1-9]|1[0-2])(?:-(\d\d))?")


def share(value: float, decimals: int = 0, is_chance: bool = False) -> str:
    """A rounded percent that never passes off a little as nothing, or a likely event as a sure one."""
    step = 10.0 ** -(2 + decimals)
    if (0 if is_chance else SMALLEST_SHOWN) < value <= step / 2:
        return f"<{percent(step, decimals)}"
    if is_chance and 1 - step / 2 <= value < 1:
        return f">{percent(1 - step, decimals)}"
    return percent(value, decimals)


def doubt(rate: Interval) -> str:
    """What must be said beside a rate's rounded estimate: its ends if they are far apart, or that it has none."""
    if not math.isfinite(rate.estimate) or rate.upper - rate.lower <= NARROW:
        return ""
    low, high = percent(rounded(rate.lower, 3, up=False), 1), percent(rounded(rate.upper, 3, up=True), 1)
    if math.isfinite(rate.lower):
        return f"{low} to {high}" if math.isfinite(rate.upper) else "no upper bound"
    return "no lower bound" if math.isfinite(rate.upper) else "no bound"


def period(label: str) -> str:
    """1953-01 as January 1953. A label of another form stays as it is."""
    if not (date := _DATE.fullmatch(label)):
        return label
    year, month, day = date.groups()
    return f"{int(day) if day else ''} {calendar.month_name[int(month)]} {year}".lstrip()


def sentence(text: str) -> str:
    """A recorded sentence on one line. It may hold a user's names, or have been typed."""
    return printable(" ".join(text.split()))
