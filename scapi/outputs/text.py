"""Names and numbers as people read them.

A name that came from a user is shown as text and never obeyed. A number that is unknown is a dash.
"""

import math
import unicodedata
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

_FORMULA_STARTS = ("=", "+", "-", "@")
_DIRECTION_CHANGES = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}

BASIS_POINTS = 1e4
LEAST_GAP = 0.001  # in basis points: a simulated bound that printed as 0 would claim to be exact
UNKNOWN = "–"
SMALLEST_SHOWN = 5e-5  # below this a share prints as 0.00%
HUGE = 1e7  # from here on, digits give way to an exponent


def printable(text: str) -> str:
    """Spell out what a terminal would act on: escapes, line breaks and changes of writing direction."""
    return "".join(ascii(character)[1:-1] if _is_control(character) else character for character in text)


def spreadsheet_cell(text: str) -> str:
    """Quote, in the way of spreadsheets, a name that one would run as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def shortened(name: str, most: int = 72) -> str:
    """Cut a name to `most` characters, in the middle, since long names often differ only at the end."""
    name, half = printable(name), (most - 1) // 2
    return name if len(name) <= most else f"{name[:half]}…{name[-half:]}"


def aligned(rows: Iterable[Iterable[str]], left: int = 1, gap: int = 2) -> list[str]:
    """The indented lines of a table, whose first `left` columns are text and the rest numbers.

    They are plain lines: a table that fitted itself to the terminal would cut digits off in a narrow one.
    """
    from rich.cells import cell_len  # only now, as `scapi --help` imports this module

    columns = []
    for place, column in enumerate(zip(*(map(printable, row) for row in rows), strict=True)):
        width = max(map(cell_len, column))
        pad = str.ljust if place < left else str.rjust
        columns.append([pad(cell, width + len(cell) - cell_len(cell)) for cell in column])
    return ["  " + (" " * gap).join(row) for row in zip(*columns, strict=True)]


def fixed(value: float, decimals: int = 2, sign: str = "") -> str:
    if not math.isfinite(value):
        return UNKNOWN
    if not round(value, decimals):
        sign = ""
    return f"{value:{sign}z,.{decimals}f}" if abs(value) < HUGE else f"{value:{sign}.2e}"


def percent(share: float, decimals: int = 2, sign: str = "") -> str:
    return fixed(100 * share, decimals, sign) + "%" if math.isfinite(share) else UNKNOWN


def significant(value: float, digits: int = 2, sign: str = "") -> str:
    if not math.isfinite(value) or not value:
        return fixed(value, 0)
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    return fixed(value, max(decimals, 0), sign) if decimals <= 6 else f"{value:{sign}.{digits - 1}e}"


def rounded(bound: float, decimals: int, up: bool) -> float:
    """Round a bound outward: rounded the other way, it would no longer be one."""
    if not abs(bound) < HUGE:
        return bound
    return float(Decimal(repr(float(bound))).quantize(Decimal(10) ** -decimals, ROUND_CEILING if up else ROUND_FLOOR))


def interval(estimate: float, lower: float, upper: float) -> tuple[str, str, str]:
    """An estimate and its ends in any unit, to the second digit of their distance, with the ends rounded outward."""
    if not math.isfinite(upper - lower):
        return significant(estimate, 6), UNKNOWN, UNKNOWN
    size = max(abs(lower), abs(upper))
    if not size:
        return "0", "0", "0"
    last_digit = Decimal(1).scaleb(math.floor(math.log10(max(upper - lower, 1e-7 * size))) - 1)
    ways = ((estimate, ROUND_HALF_EVEN), (lower, ROUND_FLOOR), (upper, ROUND_CEILING))
    style = "z,f" if 1e-4 <= size < HUGE else "ze"
    middle, low, high = (format(Decimal(repr(float(end))).quantize(last_digit, way), style) for end, way in ways)
    return middle, low, high


def compounded_yearly(rate: float) -> float:
    """A continuous rate as one that is compounded once a year."""
    return math.expm1(rate) if rate < 700 else math.inf


def gap_points(rate: float, least: float = LEAST_GAP) -> str:
    """An upper bound on a yearly rate, in basis points, and at least `least` of them."""
    points = max(BASIS_POINTS * rate, least)
    decimals = 3 if points < 1 else 2
    return fixed(rounded(points, decimals, up=True), decimals)


def _is_control(character: str) -> bool:
    return (
        unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
        or unicodedata.bidirectional(character) in _DIRECTION_CHANGES
    )
