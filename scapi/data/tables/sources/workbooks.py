"""The sheets of an xlsx, xls or ods workbook become grids."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from scapi.data.tables.faults import MOST_BYTES, MOST_SHEET_CELLS, TableError, check_size
from scapi.data.tables.grid import Column, Grid
from scapi.data.tables.words import folded
from scapi.problem.messages import joined, shown

_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")
_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)(\s[^>]*)?>")
_ODS_REPEATS = re.compile(rb'number-(?:rows|columns)-repeated="(\d{1,18})"')


def sheet_grids(content: bytes, label: str, wanted: str | int | None) -> Iterator[Grid]:
    """The sheet that is wanted, or else each visible one."""
    if content.startswith(b"PK"):
        _check_extent(zipfile.ZipFile(BytesIO(content)), label)
    with _explained(label):
        book = CalamineWorkbook.from_filelike(BytesIO(content))
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if wanted is not None:
        names = [_named(wanted, [sheet.name for sheet in sheets], label)]
    for name in names:
        with _explained(label):
            sheet = book.get_sheet_by_name(name)
            last_row, last_column = sheet.end or (0, 0)
            check_size(label, (last_row + 1) * (last_column + 1), MOST_SHEET_CELLS, "cells in a sheet")
            rows = sheet.to_python(skip_empty_area=False)
        columns = [Column.of(cells) for cells in zip(*rows, strict=True)]
        remark = f"of {len(names)} sheets, the first with a dated table" if len(names) > 1 else ""
        yield Grid(f"{label}, sheet {shown(name)}", columns, np.arange(len(rows)) + 1, remark=remark)


@contextmanager
def _explained(label: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A panic of the Rust library is no Exception, and its class cannot be imported.
        if not isinstance(error, CalamineError | OSError | OverflowError) and type(error).__name__ != "PanicException":
            raise
        raise TableError(
            f"{label} cannot be read as a workbook ({error}). Save it again as xlsx or CSV, without a password."
        ) from None


def _named(wanted: str | int, names: list[str], label: str) -> str:
    for name in names:
        if folded(name) == folded(str(wanted)):
            return name
    if isinstance(wanted, int) and 1 <= wanted <= len(names):
        return names[wanted - 1]
    raise TableError(f"{label} has no sheet {shown(wanted)}.", "sheet", joined(map(shown, names), word="or"))


def _check_extent(archive: zipfile.ZipFile, label: str) -> None:
    """The library lays out a sheet's whole rectangle, so one far cell in a small file could take all memory."""
    check_size(label, sum(member.file_size for member in archive.infolist()), MOST_BYTES, "bytes when unpacked")
    for member in archive.infolist():
        if member.filename == "xl/workbook.bin":
            raise TableError(f"{label} is a binary workbook (xlsb). Save it as xlsx or CSV.")
        if member.filename.endswith(".xml"):
            with archive.open(member) as stream:
                xml = stream.read(member.file_size)
            for cells in _ods_extents(xml) if member.filename == "content.xml" else _xlsx_extents(xml):
                check_size(label, cells, MOST_SHEET_CELLS, "cells from A1 to the last one of a sheet")


def _xlsx_extents(xml: bytes) -> Iterator[int]:
    height = width = 0
    for start in range(0, len(xml), 1 << 22):
        found = _FILLED_CELL.findall(xml, start, start + (1 << 22) + 1000)
        for letters in {letters for letters, _ in found}:
            width = max(width, sum((letter - 64) * 26**place for place, letter in enumerate(letters[:8][::-1])))
        height = max([height, *(int(digits[:18]) for digits in {digits for _, digits in found})])
        yield height * width


def _ods_extents(xml: bytes) -> Iterator[int]:
    row = column = width = 0
    for tag in _ODS_TAG.finditer(xml):
        attributes = tag[2] or b""
        repeats = int(found[1]) if (found := _ODS_REPEATS.search(attributes)) else 1
        if tag[1] == b"table":
            row = width = 0
        elif tag[1] == b"table-row":
            row, column = row + repeats, 0
        else:
            column += repeats
            if b"value" in attributes:
                width = max(width, column)
                yield row * width
