"""Finding the correlations in a sheet: by their diagonal of ones, or by the names or numbers over their columns."""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.data.tables.assumptions.sheet import NO_ASSET, Sheet, is_count, name_key
from scapi.data.tables.errors import TableError
from scapi.problem.assumptions.correlations import decimals_written


@dataclass(frozen=True, eq=False)
class Matrix:
    """Where a sheet's correlations are: the rows of its assets, and the column of each that has one."""

    sheet: Sheet
    rows: list[int]
    columns: dict[int, int]  # by row

    @property
    def left(self) -> int:
        return min(self.columns.values())

    def read(self) -> tuple[Array, int]:
        """The entries, with NaN for a blank: (rows, rows). Also the most decimals that one was written with."""
        sheet, size = self.sheet, len(self.rows)
        in_hundreds = any(sheet.numbers[row, column] == 100 for row, column in self.columns.items())
        entries, decimals, unread = np.full((size, size), np.nan), 0, []
        for i, row in enumerate(self.rows):
            for j, column in enumerate(map(self.columns.get, self.rows)):
                if column is not None and sheet.has_number(row, column):
                    is_bare = in_hundreds and not sheet.is_percent[row, column]
                    entries[i, j] = float(f"{sheet.numbers[row, column] / (100 if is_bare else 1):.15g}")
                    decimals = max(decimals, (decimals_written(sheet.text[row][column]) + 2 * is_bare) * (i != j))
                elif column is not None and sheet.text[row][column]:
                    unread.append((i, j, row, column))
        for i, j, row, column in unread:  # The empty half of a triangle may hold labels.
            if i != j and np.isnan(entries[j, i]):
                raise TableError(f"{sheet.place(row, column)} is not a number. Write a correlation such as 0.25.")
        is_blank = np.isnan(np.diag(entries))
        for i in np.flatnonzero(is_blank & ~np.isnan(entries).all(axis=1)).tolist() if not is_blank.all() else ():
            if (column := self.columns.get(self.rows[i])) is not None:
                reason = "is on the diagonal of the correlations, and is not 1. Check that its row is not shifted."
                raise TableError(f"{sheet.place(self.rows[i], column)} {reason}")
        return entries, decimals


def find_matrix(sheet: Sheet) -> Matrix | None:
    """The sheet's one correlation matrix, full or a triangle."""
    by_name, diagonals = _by_names(sheet), _by_diagonal(sheet)
    if len(diagonals) > 1 and len(diagonals[1].rows) == len(diagonals[0].rows) > 2:
        first, second = (sheet.place(found.rows[0], found.left) for found in diagonals[:2])
        raise TableError(f"there is one correlation matrix from {first}, and another from {second}. Keep one.")
    if by_name and (not diagonals or len(by_name.columns) >= len(diagonals[0].columns)):
        return by_name
    if not diagonals:
        return _by_numbers(sheet)
    for row, column in by_name.columns.items() if by_name else ():
        if diagonals[0].columns.get(row, column) != column:
            raise TableError(
                f"{sheet.place(row, diagonals[0].columns[row])} is on the diagonal of the correlations, but under "
                "another asset's name. Put the rows and the columns in one order."
            )
    return diagonals[0]


def _by_diagonal(sheet: Sheet) -> list[Matrix]:
    """Runs of ones that go down and to the right, the longest first. Rows with no number there are passed over."""
    has_number, taken, found = ~np.isnan(sheet.numbers), set[tuple[int, int]](), []
    for one in (1, 100):
        for row, column in np.argwhere(sheet.numbers == one).tolist():
            if (row, column) in taken or (
                one == 1 and sheet.is_percent[row, column] and "100" not in sheet.text[row][column]
            ):
                continue
            columns, first = {row: column}, column
            for below in range(row + 1, sheet.height):
                if column + 1 == sheet.width or not has_number[below, first:].any():
                    continue
                if sheet.numbers[below, column + 1] != one:
                    break
                column += 1
                columns[below] = column
            block = sheet.numbers[np.ix_(list(columns), list(columns.values()))]
            # A return of 1 beside a volatility of 1 is no matrix, and nor is a row that numbers the columns.
            plausible = np.abs(block) <= one
            if len(columns) > 1 and (plausible | plausible.T).mean() > 0.75 and np.mean(block[1:, 0] > one) <= 0.5:
                taken.update(columns.items())
                found.append(Matrix(sheet, list(columns), columns))
    return sorted(found, key=lambda matrix: -len(matrix.rows))


def _by_names(sheet: Sheet) -> Matrix | None:
    """The most columns whose headings in one row are the names in one column below it."""
    keys = [[name_key(sheet.words(row, column)) for column in range(sheet.width)] for row in range(sheet.height)]
    best: Matrix | None = None
    for top in range(sheet.height - 1):
        headings = {key: column for column, key in reversed(list(enumerate(keys[top]))) if key}
        for side in range(max(headings.values())) if len(headings) > 1 else ():
            rows: dict[str, int] = {}
            for row in range(top + 1, sheet.height):
                if keys[row][side] in rows and keys[row][side] in headings:
                    break  # another table begins
                if keys[row][side] and not NO_ASSET.fullmatch(sheet.text[row][side]):
                    rows.setdefault(keys[row][side], row)
            columns = {row: headings[key] for key, row in rows.items() if headings.get(key, 0) > side}
            if len(columns) < 2 or (best and len(columns) < len(best.columns)):
                continue
            filled = np.isfinite(sheet.numbers[:, list(columns.values())]).sum(axis=1) > 0
            members = [row for row in rows.values() if row in columns or filled[row]]
            if filled[members].any():
                best = Matrix(sheet, members, columns)
    return best


def _by_numbers(sheet: Sheet) -> Matrix | None:
    """Columns that are headed 1, 2, 3, … for the named rows below them."""
    has_number = ~np.isnan(sheet.numbers)
    for top in range(sheet.height - 2):
        columns = np.flatnonzero(has_number[top]).tolist()
        if not is_count(sheet.numbers[top, columns]):
            continue
        named = [row for row in range(top + 1, sheet.height) if any(sheet.words(row, at) for at in range(columns[0]))]
        rows = [row for row in named if has_number[row].any()][: len(columns) + 1]
        if len(rows) > len(columns) and not has_number[rows[-1], columns].all():  # a triangle's last row has no column
            rows.pop()
        if len(rows) >= len(columns):
            return Matrix(sheet, rows, dict(zip(rows, columns, strict=False)))
    return None
