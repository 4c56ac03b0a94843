"""The ways in which one date is written."""

import re
import unicodedata
from typing import Literal, NamedTuple

_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_STARTS = {
    (name[:length], month)
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
}
MONTHS = {start: month for start, month in _STARTS if start != "jui"}  # juin or juillet


class Spelled(NamedTuple):
    """`open` is 01/02/2020, held as if its day came first. A `number` has a meaning only among its neighbours."""

    kind: Literal["day", "open", "month", "quarter", "year", "number"]
    year: int = 0  # below 100 if written with two digits
    month: int = 1
    day: int = 1


_NUMBER = re.compile(r"(\d{4,6}|\d{8,10}|\d{12,13})([.,]\d+)?")
_TIME = re.compile(r"(?<=\d)(t|,? +|:)\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?([a-z]{1,4})? ?([+-]\d\d(:?\d\d)?)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR, _SHORT, _NAME = r"(?P<y>[12]\d{3})", r"'?(?P<y>[12]\d{3}|\d\d)", r"(?P<name>[^\W\d_]{3,10})\.?"
_DAY, _MONTH, _GAP = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<m>\d\d?)", r"(?:[-/., ] ?)"
_FORMS = [
    (kind, re.compile(pattern))
    for kind, pattern in (
        ("day", rf"(?:\d{{4}}-\d\d-\d\d/)?{_YEAR}[-/. 年] ?{_MONTH}[-/. 月] ?{_DAY}[.日z]?"),  # a week is its end
        ("open", rf"{_DAY}[-/. ] ?{_MONTH}[-/. ] ?{_SHORT}"),
        ("day", rf"{_DAY}{_GAP}?{_NAME}{_GAP}?{_SHORT}"),
        ("day", rf"{_NAME}{_GAP}{_DAY}{_GAP}{_SHORT}"),
        ("day", rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}"),
        ("month", rf"{_YEAR}(?:[-/:_ 年]|[-: ]?m){_MONTH}月?"),
        ("month", rf"{_MONTH}[-/]{_YEAR}"),
        ("month", r"(?P<m>0[1-9]|1[0-2])\.(?P<y>(?:18|19|20)\d\d)"),
        ("month", rf"{_NAME}{_GAP}?{_SHORT}"),
        ("month", rf"{_YEAR}{_GAP}?{_NAME}"),
        ("quarter", rf"{_YEAR}[-/:_. ]?q(?P<q>\d)"),
        ("quarter", rf"q(?P<q>\d)[-/ ]?{_SHORT}"),
        ("quarter", rf"(?P<q>\d)q[-/ ]?{_SHORT}"),
    )
]


def tidy(text: str) -> str:
    if not text.isascii():
        text = re.sub("[‐‑–−]", "-", unicodedata.normalize("NFKC", text))
    return " ".join(text.lower().lstrip("'").split())


def spelled(text: str) -> Spelled | None:
    """The parts of a text that has the shape of a date, whether or not the calendar has such a day."""
    if not 4 <= len(text) <= 50 or text.startswith(("-", "0.", "0,")):
        return None
    text = tidy(text)
    if _NUMBER.fullmatch(text):
        return Spelled("number")
    text = _TIME.sub("", _WEEKDAY.sub("", text))
    for kind, form in _FORMS:
        if not (match := form.fullmatch(text)):
            continue
        parts = match.groupdict()
        if "name" in parts and parts["name"] not in MONTHS:
            continue
        if "q" in parts:
            month = 3 * int(parts["q"]) - 2
        else:
            month = MONTHS[parts["name"]] if "name" in parts else int(parts["m"])
        return Spelled(kind, int(parts["y"]), month, int(parts.get("d", 1)))  # type: ignore[arg-type]
    return None


def is_date(text: str) -> bool:
    return spelled(text) is not None
