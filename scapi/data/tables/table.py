"""One dated table of a file, whatever the file's format and layout.

What can be wrong with a file, told without knowing which source of the problem names it.

The words that headers use, compared whatever their letter case, spacing and punctuation.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import pandas as pd

from scapi.problem.messages import BadKeyError

Frequency = Literal["daily", "weekly", "monthly", "quarterly", "yearly"]

MOST_BYTES = 500_000_000
MOST_CELLS = 50_000_000
MOST_SHEET_CELLS = 20_000_000  # each passes through a Python object
MOST_COLUMNS = 20_000
MOST_DATES = 200_000

SUMMARY = re.compile(
    r"\b(grand |sub-?)?(totals?|sum|summe|gesamt|mean|average|avg|median|std|st\.? ?dev|standard dev|min|max|count|ytd)"
    r"(imum|iation)?\b",
    re.IGNORECASE,
)
UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?(%|‰|[$€£¥]|per ?cent|pct|decimals?|bps?|usd|eur|gbp|chf|jpy|units?|index|points|ratio)"
    r"( ?(p\.? ?[am]\.?|(per|a|/) ?\w+))?|-+",
    re.IGNORECASE,
)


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


class TableError(Exception):
    """A reason, and perhaps the key of the source that settles it: "Set <key>.<setting> to <choices>"."""

    def __init__(self, reason: str, setting: str = "", choices: str = "") -> None:
        super().__init__(reason)
        self.reason, self.setting, self.choices = reason, setting, choices

    def at(self, key: str) -> BadKeyError:
        fix = f" Set {key}.{self.setting} to {self.choices}." if self.setting else ""
        return BadKeyError(key, self.reason + fix)


class NoTableError(TableError):
    """There is no dated table here, so another sheet may be tried."""


def check_size(label: str, count: int, most: int, noun: str) -> None:
    if count > most:
        raise TableError(
            f"{label} is too large: it has at least {count:,} {noun}, and the limit is {most:,}. "
            "Keep only the columns and dates that you need."
        )


def folded(name: str) -> str:
    """A name without its letter case and spacing."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def bare(name: str) -> str:
    """A name without punctuation too: `Adj. Close*` is `adjclose`."""
    return re.sub(r"[\W_]", "", folded(name))


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


YEAR = _words("year yr yyyy jahr année annee año ano anno jaar")
QUARTER = _words("quarter qtr q quartal trimestre")
MONTH = _words("month mon mo mm mth monat mois mes mês mese maand period")
DAY = _words("day dd tag jour día dia giorno dag")
DATE = _words(
    "date dates datum fecha data datetime timestamp time observationdate tradedate caldt mthcaldt dlycaldt asof "
    "sasdate asofdate timeperiod yyyymmdd yyyymm yyyyq yearmonth ym monthend дата 日付 日期"
)
CALENDAR = (*DATE, *DAY, *MONTH, *QUARTER, "week", *YEAR)  # the finest first

TICKER = _words("permno ticker tickers symbol symbols tic ric isin cusip gvkey secid assetid seriesid id code")
ASSET = (*TICKER, *_words("asset security instrument stock fund series name variable industry portfolio"))

# Of several fields, the first of these is taken: those that count dividends come before those that do not.
PREFERRED_FIELDS = _words(
    "adjclose adjustedclose closeadj adjusted adjprice totalreturn ret return returns mthret dlyret "
    "close closelast closeprice price last pxlast prc"
)
FIELDS = (*PREFERRED_FIELDS, *_words("open high low volume vol dividends stocksplits capitalgains change repaired"))
