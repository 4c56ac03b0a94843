"""A DataFrame or a Parquet file becomes a grid, with its names as the first rows and its index as the first columns."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pandas.api.types import is_bool_dtype, is_complex_dtype, is_numeric_dtype

from scapi.data.tables.faults import MOST_BYTES, MOST_CELLS, MOST_COLUMNS, TableError, check_size
from scapi.data.tables.grid import Column, Grid


def parquet_grid(content: bytes, label: str) -> Grid:
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        about = file.metadata
        check_size(label, about.num_rows * about.num_columns, MOST_CELLS, "cells")
        size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        check_size(label, size, MOST_BYTES, "bytes when unpacked")
        frame = file.read().to_pandas()
    except (pa.ArrowException, OSError, ValueError, TypeError, KeyError) as error:
        raise TableError(f"{label} cannot be read as Parquet ({error}). Download or save it again.") from None
    return frame_grid(frame, label)


def frame_grid(source: pd.DataFrame | pd.Series, label: str) -> Grid:
    frame = source
    if isinstance(source, pd.Series):
        frame = source.to_frame("value") if source.name is None else source.to_frame()
    check_size(label, frame.size, MOST_CELLS, "cells")
    check_size(label, frame.shape[1], MOST_COLUMNS, "columns")
    levels = frame.columns.nlevels
    blank = pa.repeat("", len(frame))
    columns = []
    if not (isinstance(frame.index, pd.RangeIndex) and frame.index.start == 0):
        for level, name in enumerate(frame.index.names):
            columns.append(_column([None] * (levels - 1) + [name], frame.index.get_level_values(level), blank))
    columns += [_column(list(name) if levels > 1 else [name], cells, blank) for name, cells in frame.items()]
    return Grid(label, columns, np.arange(-levels, len(frame)) + 1, header_rows=levels)


def _column(names: list[object], cells: pd.Series | pd.Index, blank: pa.Array) -> Column:
    if is_numeric_dtype(cells.dtype) and not is_bool_dtype(cells.dtype) and not is_complex_dtype(cells.dtype):
        body = Column(blank, cells.to_numpy(dtype=float, na_value=np.nan))
    else:
        try:
            codes, distinct = pd.factorize(cells)
        except (TypeError, NotImplementedError):  # lists and the like
            codes, distinct = pd.factorize(cells.map(str))
        body = Column.of([*map(_plain, distinct), None]).take(codes % (len(distinct) + 1))
    head = pa.array(["" if name is None else str(name).strip() for name in names], pa.string())
    stored = None if body.stored is None else np.concatenate([np.full(len(names), np.nan), body.stored])
    return Column(pa.concat_arrays([head, body.text]), stored)


def _plain(cell: object) -> object:
    """A period as its name. That of a fiscal quarter or year would mislead, so its last month stands for it."""
    if not isinstance(cell, pd.Period):
        return cell
    unit, _, anchor = cell.freqstr.partition("-")
    return str(cell.asfreq("M", "end") if unit in ("Q", "Y", "A") and anchor != "DEC" else cell)
