"""One dated table of a file, whatever the file's format and layout."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import pandas as pd

Frequency = Literal["daily", "weekly", "monthly", "quarterly", "yearly"]


@dataclass(frozen=True)
class Hints:
    """The keys of a source that settle what its file leaves open."""

    sheet: str | int | None = None  # a name, or a number from 1
    table: str | int | None = None  # of several stacked ones: words of its title, or a number from 1
    field: str | None = None  # of several for each asset, as in a download with Close and Volume, or a long table
    date_column: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()  # codes beside the usual ones


class Table(Protocol):
    label: str  # the file, and the sheet, table and field that were taken
    notes: str  # the text around it, which may say "in percent"
    field: str | None  # the one taken, if there were several or the header names it: "Adj Close", "ret"
    dates: pd.DatetimeIndex  # ascending and distinct. A month, quarter or year is its first day.
    names_periods: bool  # whether the dates were written as months, quarters or years, without a day
    frequency: Frequency
    columns: tuple[str, ...]  # trimmed, without the dates
    dropped: dict[str, int]  # rows, by reason

    def find(self, name: str) -> str | None:
        """The column of that name, whatever its letter case and spacing."""

    def is_numeric(self, column: str) -> bool:
        """False for a column of text or an empty one."""

    def values(self, columns: Sequence[str]) -> pd.DataFrame:
        """Floats on `dates`, NaN where missing, with 5% as 0.05. A cell that is no number raises `BadKeyError`."""

    def has_percent_signs(self, column: str) -> bool: ...

    def place(self, column: str, date: pd.Timestamp) -> str:
        """The cell as the user would find it, with its text: "prices.csv, line 12, column SPY ('1.234')"."""
