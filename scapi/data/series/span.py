"""The periods of the history: `from` to `to`, or those that every source covers."""

from typing import NamedTuple

import numpy as np

from scapi.data.series.periods import Ordinals, Window
from scapi.problem.messages import BadKeyError, joined


class Cover(NamedTuple):
    """The periods of returns that one source can serve."""

    label: str
    first: int
    last: int
    grace: int = 0  # periods for which its last value may be carried, when `to` asks for them


def choose_periods(covers: list[Cover], window: Window) -> Ordinals:
    calendar, start, end = window.calendar, window.start, window.end
    if start and end and start[0] > end[1]:
        raise BadKeyError("data.from", f"{calendar.name(start[0])} is after `to`, {calendar.name(end[1])}. Swap them.")
    latest = max(covers, key=lambda cover: cover.first)
    earliest = min(covers, key=lambda cover: cover.last + (cover.grace if end else 0))
    first, last = latest.first, earliest.last + (earliest.grace if end else 0)
    if first > last:
        spans = (f"{cover.label} can serve {calendar.span(cover.first, cover.last)}" for cover in (earliest, latest))
        reason = f"the sources share no {calendar.noun}: {joined(dict.fromkeys(spans))}."
        raise BadKeyError("data", f"{reason} Check their dates and lags.")
    fix = f"Write a {calendar.noun} from {calendar.span(first, last)}, or leave it out."
    for key, named in (("data.from", start), ("data.to", end)):
        if named and named[1] < first:
            reason = f"{latest.label} can serve no {calendar.noun} before {calendar.name(first)}."
            raise BadKeyError(key, f"is {calendar.name(named[1])}, but {reason} {fix}")
        if named and named[0] > last:
            reason = f"{earliest.label} can serve no {calendar.noun} after {calendar.name(last)}."
            raise BadKeyError(key, f"is {calendar.name(named[0])}, but {reason} {fix}")
    return np.arange(max(first, start[0]) if start else first, (min(last, end[1]) if end else last) + 1)
