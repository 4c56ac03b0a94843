"""From a file or a DataFrame to a `Table`: comma-separated text with the dates first."""

import re
from collections.abc import Sequence
from io import StringIO
from itertools import takewhile
from pathlib import Path

import pandas as pd

from scapi.data.tables.table import Frequency, Hints, Table
from scapi.problem.messages import BadKeyError


class _FrameTable:
    def __init__(self, frame: pd.DataFrame, label: str, notes: str, key: str) -> None:
        self.label, self.notes, self.key = label, notes, key
        self.field: str | None = None
        self.dropped: dict[str, int] = {}
        index = frame.index
        self.names_periods = isinstance(index, pd.PeriodIndex)
        if self.names_periods:
            index = index.to_timestamp()
        elif not isinstance(index, pd.DatetimeIndex):
            text = index.astype(str).str.strip()
            self.names_periods = len(text[0]) <= 7
            index = pd.to_datetime(text, format="%Y%m" if len(text[0]) == 6 else None)
        self.frame = frame.set_axis(index.tz_localize(None)).rename(columns=lambda n: str(n).strip()).sort_index()
        self.dates = self.frame.index
        self.columns = tuple(self.frame.columns)
        days = self.dates.to_series().diff().median().days
        names: dict[int, Frequency] = {4: "daily", 20: "weekly", 45: "monthly", 135: "quarterly", 10**9: "yearly"}
        self.frequency = next(name for most, name in names.items() if days <= most)

    def find(self, name: str) -> str | None:
        return next((column for column in self.columns if column.casefold() == name.strip().casefold()), None)

    def is_numeric(self, column: str) -> bool:
        return bool(self.values([column]).notna().any().any())

    def values(self, columns: Sequence[str]) -> pd.DataFrame:
        text = self.frame[list(columns)].astype(str)
        try:
            numbers = text.apply(lambda cells: cells.str.replace("%", "e-2").str.replace(",", "")).astype(float)
        except ValueError as error:
            raise BadKeyError(self.key, f"{self.label}: {error}") from None
        return numbers.mask(numbers.isin([-99.99, -999]))

    def has_percent_signs(self, column: str) -> bool:
        return bool(self.frame[column].astype(str).str.contains("%").any())

    def place(self, column: str, date: pd.Timestamp) -> str:
        return f"{self.label}, {date:%Y-%m-%d}, column {column} ('{self.frame.loc[date, column]}')"


def read_table(source: Path | pd.DataFrame | pd.Series, hints: Hints, key: str) -> Table:
    if not isinstance(source, Path):
        return _FrameTable(pd.DataFrame(source), "the DataFrame", "", key)
    lines = source.read_text("utf-8-sig").splitlines()
    dated = re.compile(r'[ "]*\d').match
    first = next(number for number, line in enumerate(lines) if dated(line))
    text = "\n".join([lines[first - 1], *takewhile(dated, lines[first:])])
    frame = pd.read_csv(StringIO(text), index_col=0, na_values=["."])
    return _FrameTable(frame, source.name, "\n".join(lines[: first - 1]), key)
