"""`read_assumptions`: from a file or a DataFrame to the figures and correlations of each row, by name."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from scapi.data.tables.assumptions.figures import CASH, INFLATION, Figures, find_figures
from scapi.data.tables.assumptions.matrix import Matrix, find_matrix
from scapi.data.tables.assumptions.sheet import Sheet, is_count, name_key
from scapi.data.tables.errors import TableError
from scapi.data.tables.formats import file_grids, frame_grid
from scapi.data.tables.reading import file_status
from scapi.data.tables.table import Hints
from scapi.problem.assumptions.block import BY_ASSET, FILE_KEY, PublishedTable
from scapi.problem.messages import counted, joined, shown


def read_assumptions(
    source: str | Path | pd.DataFrame,
    sheet: str | int | None = None,
    expected_return: str | None = None,
    compound_return: str | None = None,
    volatility: str | None = None,
    encoding: str | None = None,
) -> PublishedTable:
    """Read a table of returns, volatilities and correlations, to be the `file` of a problem's `assumptions`.

    sheet: a workbook's sheet, by name or by number from 1.
    expected_return, compound_return, volatility: the heading of that column, where the table leaves it open.
    """
    headings = dict(zip(BY_ASSET, (expected_return, compound_return, volatility), strict=True))
    chosen = {key: heading for key, heading in headings.items() if heading is not None}
    try:
        if expected_return is not None and compound_return is not None:
            raise TableError("has both kinds of expected return: expected_return and compound_return. Keep one.")
        if isinstance(source, pd.DataFrame):
            return _joined("the DataFrame", *_parts([Sheet.of(frame_grid(source, "the DataFrame"))], chosen))
        path = Path(source)
        figures, matrices = _parts(_sheets(path, sheet, encoding), chosen)
        if sheet is not None and not matrices:  # the correlations may have a sheet to themselves
            matrices = _parts(_sheets(path, None, encoding), None)[1]
        return _joined(path.name, figures, matrices)
    except TableError as error:
        raise error.at(FILE_KEY) from None


def _sheets(path: Path, sheet: str | int | None, encoding: str | None) -> list[Sheet]:
    file_status(path)
    hints = Hints(int(sheet) if re.fullmatch(r"[0-9]{1,2}", str(sheet)) and sheet else sheet, encoding=encoding)
    try:
        return [Sheet.of(grid) for grid in file_grids(path, hints, is_dated=False)]
    except OSError as error:
        raise TableError(f"{path} cannot be read: {error.strerror}.") from None


def _parts(sheets: list[Sheet], chosen: dict[str, str] | None) -> tuple[list[Figures], list[Matrix]]:
    """The figures and the matrices of some sheets. With None for `chosen`, only the matrices."""
    tables, matrices = [], []
    for sheet in sheets:
        matrix = find_matrix(sheet)
        figures = None if chosen is None else find_figures(sheet, matrix, chosen)
        if figures is None and chosen is not None:
            turned = find_matrix(sheet.turned())
            if figures := find_figures(sheet.turned(), turned, chosen):
                matrix = turned
        if figures is None and matrix and chosen is not None:
            _require_only_correlations(matrix)
        tables += [figures] if figures else []
        matrices += [matrix] if matrix else []
    if chosen is not None and not matrices:
        for sheet in sheets:
            _require_no_correlations(sheet)
    return tables, matrices


def _require_only_correlations(matrix: Matrix) -> None:
    sheet = matrix.sheet
    for column in sorted(set(range(1, sheet.width)) - set(matrix.columns.values())):
        numbers = sheet.numbers[matrix.rows, column]
        if not np.isnan(numbers).all() and not is_count(numbers):
            raise TableError(
                f"{sheet.place(matrix.rows[int(np.isnan(numbers).argmin())], column)} is beside the correlations, and "
                "under no heading such as Expected return, Compound return or Volatility. Give it one."
            )


def _require_no_correlations(sheet: Sheet) -> None:
    for row, column in np.ndindex(sheet.height - 1 if sheet.height else 0, sheet.width):
        is_title = re.fullmatch(r"correlations?( matrix)?:?", sheet.words(row, column), re.IGNORECASE)
        if is_title and not np.isnan(sheet.numbers[row + 1 :, column:]).all():
            raise TableError(
                f"{sheet.place(row, column)} announces correlations, but none follow with a diagonal of ones or with "
                "the assets' names over their columns. Add either."
            )


def _joined(label: str, tables: list[Figures], matrices: list[Matrix]) -> PublishedTable:
    if not tables and not matrices:
        raise TableError(
            f"{label} has no table of assumptions. It needs the assets' names down the side, and numbers under "
            "headings such as Expected return, Compound return or Volatility, or a correlation matrix."
        )
    for what, parts in (("returns", tables), ("correlations", matrices)):
        if len(parts) > 1:
            where = joined(part.sheet.grid.label.removeprefix(f"{label}, ") for part in parts)
            raise TableError(f"{label} has {what} in {where}.", "sheet", "the one that has all that you want")
    figures, matrix = tables[0] if tables else None, matrices[0] if matrices else None
    own, of_matrix = figures.names if figures else [], _matrix_names(matrix, figures) if matrix else []
    for listed in (own, of_matrix):
        keys = list(map(name_key, listed))
        first = {key: at for at, key in reversed(list(enumerate(keys)))}
        if repeated := [name for at, name in enumerate(listed) if first[keys[at]] < at]:
            raise TableError(f"{label} has two rows for {shown(repeated[0])}. Keep one, or name them apart.")
    position = {name_key(name): at for at, name in enumerate(own)}
    names = own + [name for name in of_matrix if name_key(name) not in position]
    position = {name_key(name): at for at, name in enumerate(names)}

    def column(key: str) -> tuple[float, ...]:
        found = figures.values[key].tolist() if figures and key in figures.values else []
        return (*found, *[np.nan] * (len(names) - len(found)))

    correlation, decimals = None, 0
    if matrix:
        at, entries = [position[name_key(name)] for name in of_matrix], np.full((len(names), len(names)), np.nan)
        entries[np.ix_(at, at)], decimals = matrix.read()
        correlation = tuple(map(tuple, entries.tolist()))
    found = [
        figures.reading if figures else "no returns or volatilities",
        "correlations" if matrix else "no correlations",
    ]
    return PublishedTable(
        label,
        f"{label} has {counted(len(names), 'row')}, with {', and '.join(found)}.",
        figures.caution if figures else "",
        tuple(names),
        tuple(filter(CASH.fullmatch, names)),
        tuple(filter(INFLATION.fullmatch, names)),
        column("expected_return"),
        column("compound_return"),
        column("volatility"),
        correlation,
        decimals,
    )


def _matrix_names(matrix: Matrix, figures: Figures | None) -> list[str]:
    """The name of each row of the matrix: its own if the figures have it too, or else that of the figures beside it."""
    sheet = matrix.sheet
    sides = [at for at in range(matrix.left) if all(sheet.words(row, at) for row in matrix.rows)]
    candidates = [sheet.names(matrix.rows, side) for side in reversed(sides)]
    known = set(map(name_key, figures.names)) if figures else set()
    own = max(candidates, key=lambda names: (len(known & set(map(name_key, names))), len(set(names))), default=None)
    if figures and figures.sheet.text == sheet.text and set(matrix.rows) & set(figures.rows):
        nearest = sheet.names(matrix.rows, sides[-1]) if sides else []
        if nearest and known >= set(map(name_key, nearest)):
            return nearest
        beside = dict(zip(figures.rows, figures.names, strict=True))
        return [beside.get(row) or sheet.text[row][figures.side] or f"row {row + 1}" for row in matrix.rows]
    is_numbered = any(is_count(sheet.numbers[matrix.rows, at]) for at in range(matrix.left))
    if own is None and is_numbered and figures and len(figures.names) == len(matrix.rows):
        return figures.names
    if own is None:
        raise TableError(
            f"the correlations from {sheet.place(matrix.rows[0], matrix.left)} have no names beside them. Add them."
        )
    return own
