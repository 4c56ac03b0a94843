"""A predictor or a rate, as it was known in each period, and the rule for its gaps."""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.data.series.columns import Columns
from scapi.data.series.compounding import closing_days
from scapi.data.series.periods import Calendar, Ordinals
from scapi.problem.messages import BadKeyError, joined

MAX_CARRIED = 2  # periods for which a value stands in, after the next one was due


@dataclass(frozen=True, eq=False)
class KnownSeries:
    """A series by when it was known: value i holds from period `since[i]` to `until[i]`, or until the next comes."""

    picked: Columns
    label: str
    since: Ordinals
    until: Ordinals
    values: Array
    rows: Ordinals | None = None  # of the table, if a value may be a formula's failure

    @property
    def cover(self) -> tuple[int, int]:
        return int(self.since[0]), int(self.until[-1])

    def at(self, periods: Ordinals, calendar: Calendar) -> tuple[Array, list[str]]:
        """The values in these periods, and a line for the user on those that were carried forward."""
        latest = np.searchsorted(self.since, periods, side="right") - 1
        overdue = periods - self.until[latest]
        if len(late := np.flatnonzero(overdue > MAX_CARRIED)):
            index = latest[late[0]]
            gap = calendar.span(self.until[index] + 1, self.since[min(index + 1, len(self.since) - 1)] - 1)
            raise BadKeyError(
                self.picked.source.key,
                f"{self.picked.table.label} gives {self.label} no value from {gap}, and a value is carried forward "
                f"for at most {calendar.count(MAX_CARRIED)}. Fill the gap, or leave it out with `from` or `to`.",
            )
        if self.rows is not None:
            self.picked.refuse_failures(self.rows[latest])
        carried = [calendar.name(period) for period in periods[overdue > 0]]
        line = f"  {self.label} has no value for {joined(carried, most=4)}: the one before is carried forward"
        return self.values[latest], [line] if carried else []


def read_predictors(picked: Columns, calendar: Calendar) -> tuple[list[KnownSeries], list[str]]:
    """The predictors of one source, and the lines that tell how it was read."""
    source, own = picked.source, picked.calendar
    known = [as_known(picked, column, name, calendar, source.lag) for column, name in enumerate(picked.names)]
    if own.per_year > calendar.per_year:
        picked.remarks.append(f"the last value of each {calendar.noun} is taken")
    if own.per_year < calendar.per_year:
        picked.remarks.append(f"each value is used from the end of its {own.noun} until the next is due")
    if source.lag:
        picked.remarks.append(f"taken as known {calendar.count(source.lag)} later")
    unit = "5% read as 0.05" if picked.signed.any() else f"{str(source.unit) or 'its own unit'}, not rescaled"
    return known, picked.lines(f"factor{'s' * (len(known) > 1)} {joined(picked.names)}", unit)


def as_known(
    picked: Columns, column: int, label: str, calendar: Calendar, delay: int, factor: float = 1.0
) -> KnownSeries:
    """The last value known at the end of each period, placed `delay` periods later and multiplied by `factor`."""
    rows = np.flatnonzero(~np.isnan(picked.numbers[:, column]))
    if not len(rows):
        raise BadKeyError(picked.source.key, f"{picked.table.label} has no number for {label}. Pick another column.")
    own, days = picked.calendar, closing_days(picked)[rows]
    since = until = calendar.of(days)
    if own.per_year < calendar.per_year:
        until = calendar.of(own.last_days(own.of(days) + 1)) - 1
    return KnownSeries(picked, label, since + delay, until + delay, picked.numbers[rows, column] * factor, rows)
