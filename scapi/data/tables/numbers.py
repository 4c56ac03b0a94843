"""Numbers as people write them, read a column at a time."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scapi.data.tables.grid import Column, as_numpy

MISSING_WORDS = (
    *("", ".", "..", "...", "-", "--", "---", "–", "—", "−", "…", ":", "na", "n/a", "n.a.", "n.a", "nan", "-nan"),
    *("nd", "nat", "null", "none", "<na>", "missing", "#n/a", "#na", "#n/a n/a", "#nv", "#n/d", "nan%"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
    *("-99.990", "-99,990", "-999.000", "-999,000"),  # not to be taken for thousands
)
MISSING_NUMBERS = (-99.99, -999.0, -999.99, -9999.0)

_CURRENCY = r"(?:US|[ACR]|HK|NZ)?[$€£¥₹₩₽₺]|USD|EUR|GBP|CHF|JPY|CAD|AUD"
_HAS_CURRENCY = "[$€£¥₹₩₽₺A-DF-Z]"
# A character that calls for a rewrite, and the rewrite. None joins two runs of digits.
_REWRITES = (
    ("[\xa0\u202f\u2009]", "[\xa0\u202f\u2009]", " "),
    ("[−–‐‑]", "[−–‐‑]", "-"),
    (_HAS_CURRENCY, rf"^([-+(]?) *(?:{_CURRENCY}) *", r"\1"),
    (_HAS_CURRENCY, rf" *(?:{_CURRENCY})(\)?)$", r"\1"),
    (r"\(", r"^\( *([\d.,][^()]*?) *\)( ?%)?$", r"-\1\2"),
    (r"[\s']", r"^'|^([-+]) +| +(%)$", r"\1\2"),
)
_SPACED = r"^[-+]?\d{1,3}([ '’]\d{3})+([.,]\d*)?$"
_FLOAT = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_DIGITS = r"^[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?$"
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.234, whose mark may be for decimals or for thousands


class Tidied(NamedTuple):
    """A column's text without its currencies, spaces, brackets and percent signs."""

    rows: np.ndarray  # those with text that is no missing code
    text: pa.Array  # nothing but sign, digits, exponent, points and commas, if it is a number at all
    is_percent: np.ndarray


class Numbers(NamedTuple):
    """A parsed column, with an entry for each row."""

    values: np.ndarray  # NaN where missing or bad
    is_bad: np.ndarray
    is_percent: np.ndarray


def read_numbers(column: Column, missing: tuple[str, ...], mark_for: Callable[[Tidied, int | None], str]) -> Numbers:
    """Parse a column. `mark_for` gives the decimal mark, and is told the first row that could be read with either."""
    cells = tidied(column, missing)
    mark = mark_for(cells, _first_with_two_readings(cells))
    size = len(column.text)
    values = np.full(size, np.nan) if column.stored is None else column.stored.copy()
    values[cells.rows] = _floats(cells.text, mark)
    is_bad, is_percent = np.isinf(values), np.zeros(size, bool)
    is_bad[cells.rows] |= np.isnan(values[cells.rows])
    is_percent[cells.rows] = cells.is_percent
    values[is_bad | _is_code(values, missing)] = np.nan
    values[is_percent] /= 100
    return Numbers(values, is_bad, is_percent & ~np.isnan(values))


def read_roughly(column: Column, missing: tuple[str, ...] = ()) -> Numbers:
    """Parse a column for comparing, not for computing: the decimal mark is a point unless it shows only commas."""
    return read_numbers(column, missing, lambda cells, _: max(marks_shown(cells.text) or "."))


def is_numeric(column: Column, missing: tuple[str, ...] = ()) -> bool:
    """Whether a column holds numbers. A few are enough, so that one with faults raises and is not taken for text."""
    text = tidied(column, missing).text
    stored = 0 if column.stored is None else int(np.count_nonzero(~np.isnan(column.stored)))
    numbers = stored + int(_matches(text, _DIGITS).sum())
    return numbers > 0 and numbers >= 0.2 * (stored + len(text))


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number: enough to tell a row of numbers from a row of words."""
    return bool(re.fullmatch(rf"[-−+(. ]*({_CURRENCY})?[-−( ]*\d[\d.,'’\s]*([eE][-+]?\d+)?[-%) ]*({_CURRENCY})?", cell))


def tidied(column: Column, missing: tuple[str, ...] = ()) -> Tidied:
    codes = pa.array([*MISSING_WORDS, *(code.strip().lower() for code in missing)], pa.string())
    lowered = pc.utf8_lower(column.text) if missing else pc.ascii_lower(column.text)
    rows = np.flatnonzero(~as_numpy(pc.is_in(lowered, codes)))
    text = column.text if len(rows) == len(column.text) else column.text.take(rows)
    unusual = _bytes(text).translate(None, b"0123456789.,+-eE").decode()
    if re.search("[！-～]", unusual):
        text = pc.utf8_normalize(text, "NFKC")
        unusual = _bytes(text).decode()
    for sign, pattern, replacement in _REWRITES:
        if re.search(sign, unusual):
            text = pc.replace_substring_regex(text, pattern, replacement)
    if pc.any(pc.ends_with(text, "-")).as_py():
        text = pc.replace_substring_regex(text, r"^([\d.,].*?) ?-$", r"-\1")
    is_percent = np.zeros(len(rows), bool)
    if "%" in unusual:
        is_percent = as_numpy(pc.ends_with(text, "%"))
        text = pc.if_else(is_percent, pc.utf8_slice_codeunits(text, 0, -1), text)
    if re.search(r"[\s'’]", unusual):
        text = pc.if_else(_matches(text, _SPACED), pc.replace_substring_regex(text, "[ '’]", ""), text)
    return Tidied(rows, text, is_percent)


def marks_shown(text: pa.Array) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    characters = _bytes(text)
    if b"." not in characters and b"," not in characters:
        return set()
    plain = text.filter(~_matches(text, _EITHER))
    return {
        mark
        for mark in ".,"
        if _matches(plain, rf"^[-+]?(\d+[{mark}]\d*|[{mark}]\d+)([eE][-+]?\d+)?$|{_grouped(mark)}").any()
    }


def _grouped(mark: str) -> str:
    """The pattern of a number with thousands marks, whose decimal mark is `mark`."""
    group = "," if mark == "." else r"\."
    return rf"^[-+]?[1-9]\d{{0,2}}({group}\d\d)*({group}\d{{3}})+([{mark}]\d*)?$"


def _first_with_two_readings(cells: Tidied) -> int | None:
    # The pattern is slow, and few columns have any cell with a mark three places from its end.
    ends, characters = _offsets(cells.text), np.frombuffer(_bytes(cells.text), np.uint8)
    if not len(characters):
        return None
    marks = characters[np.maximum(ends[1:] - ends[0] - 4, 0)]
    rows = np.flatnonzero((marks == ord(".")) | (marks == ord(",")))
    for part in (rows[:40], rows[40:]):
        if len(part) and (either := _matches(cells.text.take(part), _EITHER)).any():
            return int(cells.rows[part[either.argmax()]])
    return None


def _floats(text: pa.Array, mark: str) -> np.ndarray:
    group = "," if mark == "." else "."
    if group.encode() in _bytes(text):
        text = pc.if_else(_matches(text, _grouped(mark)), pc.replace_substring(text, group, ""), text)
        text = pc.if_else(pc.match_substring(text, group), "?", text)
    if mark == "," and len(text):
        text = _with_points(text)
    try:
        return as_numpy(text.cast(pa.float64()))
    except pa.ArrowInvalid:
        return as_numpy(pc.if_else(_matches(text, _FLOAT), text, "nan").cast(pa.float64()))


def _is_code(values: np.ndarray, missing: tuple[str, ...]) -> np.ndarray:
    given = [code.strip().replace(",", ".") for code in missing]
    found = np.zeros(len(values), bool)
    for code in (*MISSING_NUMBERS, *(float(code) for code in given if re.match(_FLOAT, code))):
        found |= np.abs(values - code) <= 1e-7 * abs(code)  # single precision does not hold -99.99 exactly
    # -99.99 after a division by 100. Once may be a true loss, but nothing loses as much twice.
    divided = np.abs(values + 0.9999) <= 1e-7
    return found | divided if divided.sum() > 1 else found


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    if len(text) <= 40:  # Arrow compiles the pattern anew for each call
        match = re.compile(pattern, re.ASCII).match
        return np.array([match(cell) is not None for cell in text.to_pylist()], bool)
    return as_numpy(pc.match_substring_regex(text, pattern))


def _offsets(text: pa.Array) -> np.ndarray:
    return np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)


def _bytes(text: pa.Array) -> bytes:
    """All the cells run together, to see at little cost which characters occur."""
    if not len(text):
        return b""
    offsets = _offsets(text)
    return text.buffers()[2][offsets[0] : offsets[-1]].to_pybytes()


def _with_points(text: pa.Array) -> pa.Array:
    """The text with points for commas, many times faster than by replacing them in each cell."""
    offsets, characters = _offsets(text), _bytes(text).replace(b",", b".")
    return pa.StringArray.from_buffers(len(text), pa.py_buffer(offsets - offsets[0]), pa.py_buffer(characters))
