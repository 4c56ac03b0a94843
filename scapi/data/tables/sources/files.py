"""A file's format is told by its first bytes, since suffixes lie."""

import gzip
import zipfile
import zlib
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path, PurePosixPath

from scapi.data.tables.faults import MOST_BYTES, TableError, check_size
from scapi.data.tables.grid import Grid
from scapi.data.tables.sources.delimited import text_grid
from scapi.data.tables.sources.frames import parquet_grid
from scapi.data.tables.sources.workbooks import sheet_grids
from scapi.data.tables.table import Hints
from scapi.problem.messages import joined, shown

_ZIP, _GZIP, _XLS, _PARQUET = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"PAR1"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, gzip.BadGzipFile, NotImplementedError, RuntimeError)


def file_grids(path: Path, hints: Hints) -> Iterator[Grid]:
    """One grid, or one for each sheet that may hold the table."""
    check_size(path.name, path.stat().st_size, MOST_BYTES, "bytes")
    try:
        content, label = _unpacked(path.read_bytes(), path.name)
        if content.startswith((_ZIP, _XLS)):
            yield from sheet_grids(content, label, hints.sheet)
        elif hints.sheet is not None:
            raise TableError(f"{label} is not a workbook, so it has no sheet {shown(hints.sheet)}. Remove `sheet`.")
        elif content.startswith(_PARQUET):
            yield parquet_grid(content, label)
        else:
            yield text_grid(content, label, hints.encoding)
    except _DAMAGE as error:
        raise TableError(f"{path.name} is damaged or locked ({error}). Download or save it again.") from None


def _unpacked(content: bytes, label: str) -> tuple[bytes, str]:
    if content.startswith(_GZIP):
        with gzip.GzipFile(fileobj=BytesIO(content)) as stream:
            size = 0
            while piece := stream.read(1 << 22):  # counted first, so that a refusal takes no memory
                size += len(piece)
                check_size(label, size, MOST_BYTES, "bytes when unpacked")
        return gzip.decompress(content), label
    if not content.startswith(_ZIP):
        return content, label
    archive = zipfile.ZipFile(BytesIO(content))
    check_size(label, sum(member.file_size for member in archive.infolist()), MOST_BYTES, "bytes when unpacked")
    if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
        return content, label
    members = [member for member in archive.infolist() if not member.is_dir() and not _is_aside(member.filename)]
    if len(members) != 1:
        names = joined(shown(member.filename) for member in members) or "no table"
        raise TableError(f"{label} holds {names}. Unpack it, and name the file that you want.")
    with archive.open(members[0]) as packed:
        return packed.read(members[0].file_size), f"{label} ({members[0].filename})"


def _is_aside(member: str) -> bool:
    name = PurePosixPath(member).name.casefold()
    return member.startswith("__MACOSX/") or name.startswith((".", "readme", "license"))
