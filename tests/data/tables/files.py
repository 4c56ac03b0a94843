"""Small files, and the table that most of them spell."""

import numpy as np
import pandas as pd
import pytest

from scapi.data.tables import Hints, read_table
from scapi.problem.messages import BadKeyError

TRUTH = pd.DataFrame(
    {"Société": [1234.5, -0.25, np.nan, 3.0], "B": [0.5, 1.125, -2.0, 0.0]},
    pd.to_datetime(["2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"]),
)
HEADER = "Date,Société,B\n"
ROWS = ["2020-01-31,1234.5,0.5\n", "2020-02-29,-0.25,1.125\n", "2020-03-31,,-2\n", "2020-04-30,3,0\n"]
PLAIN = HEADER + "".join(ROWS)


def read(folder, content, **hints):
    if isinstance(content, pd.DataFrame | pd.Series):
        return read_table(content, Hints(**hints), "data.returns")
    path = folder / "a.csv"
    path.unlink(missing_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, Hints(**hints), "data.returns")


def refusal(folder, content, **hints):
    with pytest.raises(BadKeyError) as caught:
        everything(read(folder, content, **hints))
    assert caught.value.key == "data.returns"
    return caught.value.reason


def everything(table):
    return table.values([column for column in table.columns if table.is_numeric(column)])


def assert_is(table, truth=TRUTH):
    found = everything(table)
    assert sorted(found.columns) == sorted(truth.columns)
    assert list(found.index) == list(truth.index)
    np.testing.assert_allclose(found[truth.columns], truth, rtol=1e-14)
