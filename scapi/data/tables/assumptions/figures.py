"""Finding the returns and volatilities in a sheet: their headings, their rows, the assets' names and the unit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.data.tables.assumptions.matrix import Matrix
from scapi.data.tables.assumptions.sheet import NO_ASSET, Sheet, is_count, name_key
from scapi.data.tables.errors import TableError
from scapi.data.tables.words import bare
from scapi.errors import InputError
from scapi.problem import limits
from scapi.problem.assumptions.block import BY_ASSET, check_figure
from scapi.problem.messages import joined, shown


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


_ARITHMETIC = _pattern(r"\barith")
_COMPOUND = _pattern(r"\b(compound|geom|geo\b|cagr\b)")
_ANNUALIZED = _pattern(r"\bannuali[sz]ed")
_RETURN = _pattern(r"\b(returns?|ret|mean|mu|rendite|rendement|exp(ected)?return)\b|\be ?[(\[]r[)\]]|^er$|μ")
_VOLATILITY = _pattern(r"\b(vol|vols|volatilit\w*|risk|sd|std|stdev|stddev|sigma|(standard|st|std)\.? ?dev\w*)\b|σ")
# Beside any of those words, these make a column something else than a total return or its volatility.
_OTHER = _pattern(
    r"\b(real|excess|premi(um|a)|sharpe|ratio|yield|income|alpha|active|tracking|downside|adjusted|historic\w*|"
    r"reali[sz]ed|trailing|prior|previous|last|change|difference|percentile|uncertainty|contribution|correl\w*|"
    r"variance|monthly|quarterly|weekly|daily|weight|fees?|duration|beta|min|max|low|high|log|bps?)\b|/ ?(risk|vol)"
)
# A heading such as "10-year (%)", which says what it is only with the one above it.
_QUALIFIER = _pattern(
    r"([\W\d_]|years?|yrs?|y\b|nominal|total|annual\w*|expected|long|short|term|in\b|pct|percent|p\.?a)*"
)
_PAST = _pattern(r"historic\w*|reali[sz]ed")
_PERCENT = _pattern("%|per ?cent|pct")
_NAME_HEADING = _pattern(r"\b(asset|name|strategy|investment)")
_NOT_NOMINAL = _pattern(r"\b(real|excess) (expected )?returns?|after inflation|in real terms|in excess of cash")

CASH = _pattern(
    r"((u\.?s\.?|u\.?k\.?|usd|eur|euro|gbp|chf|jpy|cad|aud|sterling|canadian|swiss|japanese|australian|"
    r"\d+[- ]?m(onth)?) )*"
    r"(cash( (and |& )?equivalents?)?|(t|treasury)[- ]?bills?|money markets?|risk[- _]?free( rate| asset)?)"
    r"( ?\(.*\)| ?[/,-] ?(t-?bills?|money market|usd|eur|gbp))?"
)
INFLATION = _pattern(r"(\S+ )?(inflation( rate| assumption)?|cpi(-u)?)( ?\(.*\))?:?")


@dataclass(frozen=True, eq=False)
class Figures:
    """The rows of a sheet's table of returns and volatilities."""

    sheet: Sheet
    rows: list[int]
    names: list[str]
    side: int  # the column of the names
    values: dict[str, Array]  # by the key of `assumptions:` that a column stands for: (rows,), in decimals
    reading: str  # a phrase for the user
    caution: str  # a sentence, or nothing


def find_figures(sheet: Sheet, matrix: Matrix | None, chosen: Mapping[str, str]) -> Figures | None:
    """The sheet's returns and volatilities, if it has any. chosen: the headings that the user gave, by key."""
    if (anchor := _anchor(sheet, matrix, chosen)) is None:
        return None
    first, column = anchor
    end = sheet.height
    if matrix and matrix.rows[0] > first and matrix.left <= column:  # the matrix is below, perhaps with a heading
        end = matrix.rows[0] - _is_heading_row(sheet, matrix.rows[0] - 1, matrix)
    beside = set(matrix.columns.values()) if matrix and first <= matrix.rows[-1] and matrix.rows[0] < end else set()
    side = _name_column(sheet, [row for row in range(first, end) if sheet.has_number(row, column)], column)
    others = [at for at in range(side + 1, sheet.width) if at not in beside]
    headings = {
        at: _heading(sheet, first, at, side) for at in others if not np.isnan(sheet.numbers[first:end, at]).all()
    }
    columns, reading = _choose_columns(sheet, headings, chosen)

    rows = []
    for row in range(first, end):
        name = sheet.text[row][side]
        cells = [
            at
            for at in columns.values()
            if sheet.has_number(row, at) or re.match(r"[-+]?\d+[.,%]", sheet.text[row][at])
        ]
        if cells and not name:
            raise TableError(f"{sheet.place(row, cells[0])} has no asset's name beside it. Add one, or remove the row.")
        if cells and not NO_ASSET.fullmatch(name):
            rows.append(row)
    names = sheet.names(rows, side)
    _require_all_explained(sheet, rows, names, headings, set(columns.values()))
    values, unit = _in_decimals(sheet, rows, names, columns, headings)
    remarks = (" ".join(cells) for cells in sheet.text if sum(map(bool, cells)) == 1 and cells[side] not in names)
    doubt = next((match[0] for remark in remarks if (match := _NOT_NOMINAL.search(remark))), "")
    caution = (
        f" It speaks of {shown(doubt)}, and its returns were taken as total ones, like that of cash." if doubt else ""
    )
    return Figures(sheet, rows, names, side, values, reading + unit, caution)


def _kind(heading: str) -> str | None:
    """The key that a heading stands for; "return" if it does not say which kind; "other"; or None if unknown."""
    heading = heading.replace("_", " ")
    if _OTHER.search(heading):
        return "other"
    kinds = [
        key for key, word in (("expected_return", _ARITHMETIC), ("compound_return", _COMPOUND)) if word.search(heading)
    ]
    if _VOLATILITY.search(heading):
        return (
            "other" if re.search(r"\breturns? (and|&)|(and|&) returns?|free", heading, re.IGNORECASE) else "volatility"
        )
    return kinds[0] if len(kinds) == 1 else "return" if kinds or _RETURN.search(heading) else None


def _anchor(sheet: Sheet, matrix: Matrix | None, chosen: Mapping[str, str]) -> tuple[int, int] | None:
    """The first cell of the longest column of numbers that has a figure's heading above it and names to its left."""
    best, longest = None, 0
    for column in range(1, sheet.width):
        is_headed, run = False, list[int]()
        for row in range(sheet.height):
            if words := sheet.words(row, column):
                is_figure = _kind(words) is not None and not re.search("correl", words, re.IGNORECASE)
                is_headed = is_figure or bare(words) in map(bare, chosen.values()) or (is_headed and not run)
                run = []
            elif is_headed and sheet.has_number(row, column) and any(sheet.words(row, at) for at in range(column)):
                if not (matrix and row in matrix.rows and column in matrix.columns.values()):
                    run.append(row)
                if len(run) > longest:
                    best, longest = (run[0], column), len(run)
    if best is None:
        return None
    # An earlier section of the same table has the same heading, and a first row may have a blank or a fault here.
    first, column = best
    heading = next(
        words
        for row in range(first, -1, -1)
        if _kind(words := sheet.words(row, column)) or bare(words) in map(bare, chosen.values())
    )
    top = next(row for row in range(first) if sheet.words(row, column) == heading)
    return next(row for row in range(top + 1, first + 1) if row == first or _has_figures(sheet, row, column)), column


def _has_figures(sheet: Sheet, row: int, column: int) -> bool:
    """Whether a row under the headings is an asset's, and no further row of headings."""
    numbers = sheet.numbers[row, column:][~np.isnan(sheet.numbers[row, column:])]
    return len(numbers) > 0 and not is_count(numbers) and any(sheet.words(row, at) for at in range(column))


def _is_heading_row(sheet: Sheet, row: int, matrix: Matrix) -> bool:
    numbers = sheet.numbers[row, list(matrix.columns.values())]
    return bool(np.isnan(numbers).all()) or is_count(numbers)


def _name_column(sheet: Sheet, rows: list[int], before: int) -> int:
    """Of the columns of words, that with the most different ones. A column of groups has fewer."""

    def merit(column: int) -> tuple[int, bool, int]:
        is_so_headed = any(_NAME_HEADING.search(sheet.words(row, column)) for row in range(rows[0])[-1:])
        return len({sheet.words(row, column) for row in rows} - {""}), is_so_headed, -column

    return max(range(before), key=merit)


def _heading(sheet: Sheet, first: int, column: int, side: int) -> str:
    """The words above a column, from as many rows as it takes to tell what it holds."""
    heading = ""
    for row in range(first - 1, max(first - 6, -1), -1):
        words, kind = sheet.text[row][column], _kind(heading)
        if not words and heading and (kind == "return" or _QUALIFIER.fullmatch(heading) or kind in BY_ASSET[:2]):
            # A merged cell has its text in its first column.
            words = next((sheet.text[row][at] for at in range(column, side, -1) if sheet.text[row][at]), "")
        is_title = heading and sum(map(bool, sheet.text[row])) == 1 and len(words) > 30
        if is_title or kind in ("volatility", "other") or (kind and _kind(f"{words} {heading}") == "volatility"):
            break
        is_prose = " " in words and not _kind(words) and not _QUALIFIER.fullmatch(words)
        is_contrary = kind in BY_ASSET[:2] and _kind(f"{words} {heading}") == "return"
        if kind and (is_prose or is_contrary or re.search("correl|(and|&) ", words, re.IGNORECASE)):
            break
        heading = f"{words} {heading}".strip()
    return heading


def _choose_columns(sheet: Sheet, headings: dict[int, str], chosen: Mapping[str, str]) -> tuple[dict[str, int], str]:
    """The column of each key, and a phrase that says which they are."""
    label, listed = sheet.grid.label, joined((shown(heading) for heading in headings.values() if heading), word="or")
    kinds: dict[str | None, list[int]] = {}
    for column, heading in headings.items():
        kinds.setdefault(_kind(heading), []).append(column)
    if "volatility" not in kinds:  # Where there is no forecast, the past one is what the table means.
        kinds["volatility"] = [at for at in headings if _kind(_PAST.sub("", headings[at])) == "volatility"]
    if any(key in chosen for key in BY_ASSET[:2]):
        kinds = {"volatility": kinds["volatility"]}
    for key, wanted in chosen.items():
        exact = [column for column, heading in headings.items() if bare(heading) == bare(wanted)]
        kinds[key] = exact or [column for column, heading in headings.items() if bare(wanted) in bare(heading)]
        if not kinds[key]:
            raise TableError(f"{label} has no column {shown(wanted)}.", key, listed)
    either = (
        "the heading of the arithmetic returns, or set assumptions.file.compound_return to that of the compound ones"
    )
    if unnamed := kinds.get("return"):
        if not kinds.get("expected_return") and not kinds.get("compound_return"):
            kinds[_kind_of_return(sheet, headings[unnamed[0]], either)] = unnamed
        elif not kinds.get("expected_return") and len(unnamed) == 1:
            # Beside a compound return it is the other kind, unless it is lower or may be of another horizon.
            is_lower = (sheet.numbers[:, unnamed[0]] < sheet.numbers[:, kinds["compound_return"][0]]).any()
            if not is_lower and not re.search(r"\d", headings[unnamed[0]]):
                kinds["expected_return"] = unnamed
    if len(kinds.get("expected_return", ())) == 1 < len(kinds.get("compound_return", ())):
        del kinds["compound_return"]  # this year's and last year's, and neither is needed
    columns = {}
    for key in BY_ASSET:
        if len(found := kinds.get(key, [])) > 1:
            choices = joined((shown(headings[column]) for column in found), word="or")
            raise TableError(f"{label} has {len(found)} columns that may be the {key}.", key, choices)
        if found:
            columns[key] = found[0]
    if not columns.keys() & BY_ASSET[:2] and (not columns or kinds.get("other") or kinds.get(None)):
        raise TableError(f"{label} has no column of total returns among {listed}.", "expected_return", either)
    if "volatility" not in columns and kinds.get(None):
        raise TableError(f"{label} has no column that is headed as a volatility.", "volatility", listed)
    words = {
        "expected_return": "arithmetic returns",
        "compound_return": "compound returns",
        "volatility": "volatilities",
    }
    said = [key for key in columns if key != "compound_return" or "expected_return" not in columns]
    return columns, joined(f"{words[key]} from column {shown(headings[columns[key]])}" for key in said)


def _kind_of_return(sheet: Sheet, heading: str, either: str) -> str:
    """What a heading such as "Expected return" means, by the titles and footnotes."""
    remarks = " ".join(sheet.words(row, at) for row in range(sheet.height) for at in range(sheet.width))
    is_arithmetic, is_compound = bool(_ARITHMETIC.search(remarks)), bool(_COMPOUND.search(remarks))
    if is_arithmetic and is_compound:
        reason = f"{sheet.grid.label} speaks of arithmetic and compound returns, and {shown(heading)} may be either."
        raise TableError(reason, "expected_return", either)
    return (
        "compound_return" if is_compound or (_ANNUALIZED.search(heading) and not is_arithmetic) else "expected_return"
    )


def _require_all_explained(
    sheet: Sheet, rows: list[int], names: list[str], headings: dict[int, str], taken: set[int]
) -> None:
    """Refuse numbers that may be correlations or shifted cells: passing them over would be a silent misreading."""
    keys = set(map(name_key, names))
    for column in sorted(headings.keys() - taken):
        numbers, heading = sheet.numbers[rows, column], headings[column]
        filled = np.flatnonzero(~np.isnan(numbers))
        if not filled.size or is_count(numbers[filled]):
            continue
        place = sheet.place(rows[filled[0]], column)
        if not heading:
            raise TableError(
                f"{place} is under no heading, and in no correlation matrix with a diagonal of ones. Give the column a "
                "heading, mend the diagonal, or put quotes round a cell that has a comma."
            )
        if name_key(heading) in keys or re.fullmatch(
            r"correlations?( matrix)?.*|\W*\d{1,3}\W*", heading, re.IGNORECASE
        ):
            raise TableError(
                f"{place} seems to be a correlation, but the diagonal of ones is missing or broken. Mend it."
            )


def _in_decimals(
    sheet: Sheet, rows: list[int], names: list[str], columns: dict[str, int], headings: dict[int, str]
) -> tuple[dict[str, Array], str]:
    """Each column in decimals, and a phrase for their unit. Numbers with no percent sign are judged by their size."""
    is_risky = np.array([not (CASH.fullmatch(name) or INFLATION.fullmatch(name)) for name in names])
    values, in_percent = {}, {}
    for key, column in columns.items():
        numbers, is_signed = sheet.numbers[rows, column], sheet.is_percent[rows, column]
        if unread := [row for row in rows if sheet.words(row, column)]:
            raise TableError(
                f"{sheet.place(unread[0], column)} is not a number. Write one such as 7.5%, or leave it blank."
            )
        is_bare = ~is_signed & (np.abs(numbers) > 0)
        if is_bare.any():
            sizes = np.abs(numbers[is_bare & is_risky] if (is_bare & is_risky).any() else numbers[is_bare])
            in_percent[key] = np.median(sizes) >= limits.ASSUMED["volatility" if key == "volatility" else "return"][0]
            # Among percents, 0.07 may be a decimal that strayed in.
            small = is_bare & (np.abs(numbers) < 0.2) & is_risky if in_percent[key] else is_bare & is_signed.any()
            if small.any() and not (in_percent[key] and _PERCENT.search(headings[column])):
                raise TableError(
                    f"{sheet.place(rows[small.argmax()], column)} may be a decimal or in percent, as the rest of its "
                    "column is. Write it with a percent sign."
                )
            numbers = np.where(is_bare & in_percent[key], numbers / 100, numbers)
        values[key] = np.array([float(f"{number:.15g}") for number in numbers])
        for at in np.flatnonzero(~np.isnan(numbers) & (is_risky | (key != "volatility"))):
            try:
                check_figure(values[key][at], key, is_signed[at] or bool(in_percent.get(key)))
            except InputError as error:
                raise TableError(f"{sheet.place(rows[at], column)}: {error}") from None
    if len(set(in_percent.values())) > 1:
        column = columns[next(key for key in in_percent if not in_percent[key])]
        raise TableError(
            f"{sheet.place(rows[0], column)} seems to be a decimal, and another column is in percent. "
            "Write the table in one unit, or with percent signs."
        )
    return values, ", in percent" if any(in_percent.values()) else ""
