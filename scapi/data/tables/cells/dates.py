"""A column of dates, read as a whole: its order of day and month, its centuries and its frequency."""

from collections import Counter
from collections.abc import Callable
from datetime import date

import numpy as np

from scapi.data.tables.cells.numeric_dates import numeric_dates
from scapi.data.tables.cells.spellings import Spelled, spelled
from scapi.data.tables.faults import TableError
from scapi.data.tables.table import Frequency

# The usual days between two rows: the least, the mean and the most.
_GAPS: dict[Frequency, tuple[float, float, float]] = {
    "daily": (1, 1.4, 4),
    "weekly": (5, 7, 9),
    "monthly": (25, 30.44, 36),
    "quarterly": (84, 91.3, 98),
    "yearly": (355, 365.25, 376),
}
Place = Callable[[int], str]


def read_dates(texts: list[str], order: str | None, place: Place) -> tuple[np.ndarray, bool]:
    """The days of texts that all have the shape of a date, and whether they name periods rather than days."""
    known = {text: spelled(text) or Spelled("number") for text in set(texts)}
    parts = [known[text] for text in texts]
    numbers = [index for index, part in enumerate(parts) if part.kind == "number"]
    for index, part in zip(numbers, numeric_dates([texts[index] for index in numbers]), strict=True):
        parts[index] = part
    kinds = ["day" if part.kind == "open" else part.kind for part in parts]
    usual = Counter(kinds).most_common(1)[0][0]
    if odd := [index for index, kind in enumerate(kinds) if kind != usual]:
        raise TableError(
            f"{place(odd[0])} is a {kinds[odd[0]]}, but the other dates are {usual}s. Correct or remove the row."
        )
    written = np.array([part[1:] for part in parts])
    is_open = np.array([part.kind == "open" for part in parts])
    days = _in_plain_order(written, is_open, order, place) if is_open.any() else _days(written)
    if np.isnat(days).any():
        wrong = int(np.isnat(days).argmax())
        how = f" in the order {order}" if order and is_open[wrong] else " as the column's others are written"
        raise TableError(f"{place(wrong)} is not a date{how}. Correct it.")
    return days, usual != "day"


def frequency_of(days: np.ndarray) -> Frequency | None:
    gap = usual_gap(days)
    return next((name for name, (least, _, most) in _GAPS.items() if least <= gap <= most), None)


def usual_gap(days: np.ndarray) -> int:
    gaps = np.sort(np.diff(np.unique(days)).astype(int))
    return int(gaps[(len(gaps) - 1) // 2]) if len(gaps) else 0


def _in_plain_order(written: np.ndarray, is_open: np.ndarray, order: str | None, place: Place) -> np.ndarray:
    orders = {"dmy": [0, 1, 2], "mdy": [0, 2, 1]}
    if order is None and (written[is_open, 0] < 100).all():
        orders["ymd"] = [2, 1, 0]
    readings = {name: _days(np.where(is_open[:, None], written[:, swap], written)) for name, swap in orders.items()}
    if order:
        return readings[order]
    valid = {name: days for name, days in readings.items() if not np.isnat(days).any()}
    if "ymd" in valid and _fullness(valid["ymd"]) < max(0.8, 1.6 * max(map(_fullness, _usual(valid)), default=0)):
        del valid["ymd"]
    if not valid:
        return min(readings["dmy"], readings["mdy"], key=lambda days: np.isnat(days).sum())
    best, *others = sorted(valid.values(), key=_fullness, reverse=True)
    for other in others:
        if (best != other).any() and not (_fullness(best) >= 0.7 and _fullness(other) <= 0.5 * _fullness(best)):
            first = int((best != other).argmax())
            raise TableError(
                f"{place(first)} may be {best[first]} or {other[first]}.",
                "date_order",
                "dmy (day first) or mdy (month first)",
            )
    _check_not_half_converted(written, is_open, best, place)
    return best


def _usual(readings: dict[str, np.ndarray]) -> list[np.ndarray]:
    return [days for name, days in readings.items() if name != "ymd"]


def _check_not_half_converted(written: np.ndarray, is_open: np.ndarray, days: np.ndarray, place: Place) -> None:
    """A spreadsheet of another country swaps day and month where it can, and leaves the other dates as text."""
    if is_open.all() or written[~is_open, 2].max() > 12:
        return
    swapped = np.where(is_open, days, _days(written[:, [0, 2, 1]]))
    if _fullness(swapped) > _fullness(days):
        raise TableError(
            f"{place(int(((swapped != days) & ~is_open).argmax()))} seems to have had its day and month swapped by a "
            "spreadsheet, which left other dates as text. Import the dates again as text."
        )


def _fullness(days: np.ndarray) -> float:
    """The share of the periods from the first date to the last that have a row."""
    frequency = frequency_of(days)
    if frequency is None:
        return 0.0
    return min(1.0, (len(np.unique(days)) - 1) * _GAPS[frequency][1] / int((days.max() - days.min()).astype(int)))


def _days(written: np.ndarray) -> np.ndarray:
    """From rows of year, month and day. NaT where the calendar has no such day."""
    years, months, days = written.T.copy()
    if (short := years < 100).any():
        years[short] = _with_centuries(years[short])
    starts = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    found = starts.astype("datetime64[D]") + (days - 1)
    exists = (months >= 1) & (months <= 12) & (found.astype("datetime64[M]") == starts) & (abs(years - 1800) <= 300)
    return np.where(exists, found, np.datetime64("NaT", "D"))


def _with_centuries(years: np.ndarray) -> np.ndarray:
    """The centuries that make the years one stretch, which ends no later than next year."""
    present = np.unique(years)
    if len(present) == 100:  # a century or more, which only the order of the rows can unroll
        years = np.unwrap(years, period=100).astype(int)
        if np.ptp(years) > 180:  # the rows start again, as for each name of a long table
            return np.zeros_like(years)
    else:
        last = present[np.diff(present, append=present[0] + 100).argmax()]
        years = np.where(years > last, years - 100, years)
    return years + (date.today().year + 1 - years.max()) // 100 * 100
