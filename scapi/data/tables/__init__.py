"""Any file of dated numbers becomes one `Table`."""

from scapi.data.tables.reading import read_table
from scapi.data.tables.table import Frequency, Hints, Table

__all__ = ["Frequency", "Hints", "Table", "read_table"]
