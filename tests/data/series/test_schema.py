import numpy as np
import pytest

from scapi.data.series import read_history
from scapi.problem.file.document import parse_document
from tests.data.series.sources import PRICES, RATE, RETURNS, SIGNAL, read, refusal, said, span


@pytest.mark.parametrize(
    ("block", "words"),
    [
        ({"form": "1990"}, "data.form: unknown key. Did you mean 'from'?"),
        ({"risk_free": None}, "data.risk_free: is missing"),
        ({"risk_free": "2"}, "0.02 or 2%"),
        ({"risk_free": "0,02"}, "has a comma"),
        ({"risk_free": True}, "not a number"),
        ({"risk_free": "nan"}, "data.risk_free"),
        ({"risk_free": RETURNS}, "Add `column:` with one of 'Food', 'Oil' or 'Gold'"),
        ({"risk_free": {"file": RATE, "excess": True}}, "only returns"),
        ({"frequency": "montly"}, "Did you mean 'monthly'?"),
        ({"returns": []}, "is empty"),
        ({"returns": {"column": "Oil"}}, "data.returns.file: is missing"),
        ({"returns": {"file": ["a.csv", "b.csv"]}}, "its own source"),
        ({"returns": "."}, "is a folder"),
        ({"returns": "a\0b"}, "data.returns.file"),
        ({"returns": {"file": RETURNS, "colums": ["Oil"]}}, "Did you mean 'columns'?"),
        ({"returns": {"file": RETURNS, "column": "Oill"}}, "Did you mean 'Oil'? The columns are 'Food', 'Oil' and"),
        ({"returns": {"file": RETURNS, "columns": ["Oil", "oil"]}}, "two assets called 'oil'"),
        ({"returns": {"file": RETURNS, "columns": []}}, "is empty"),
        ({"returns": {"file": RETURNS, "name": "fund"}}, "one name for 3 columns"),
        ({"returns": {"file": RETURNS, "unit": "precent"}}, "Did you mean 'percent'?"),
        ({"returns": {"file": RETURNS, "unit": "percent decimal"}}, "two units"),
        ({"returns": PRICES, "factors": {"file": PRICES, "formula": "log(Oil)"}}, "List the assets under `columns`"),
        ({"factors": [SIGNAL, {"file": SIGNAL, "lag": "-1"}]}, "data.factors[1].lag"),
        ({"factors": [SIGNAL, SIGNAL]}, "two factors"),
        ({"factors": {"file": SIGNAL, "column": "signal", "formula": "signal"}}, "Keep one"),
        ({"factors": {"file": SIGNAL, "formula": "lag(signal, 100)"}}, "gives no number"),
    ],
)
def test_bad_blocks(block, words):
    assert words in refusal(**block)


def test_a_missing_file_gets_the_nearest_name(tmp_path):
    (tmp_path / "returns.csv").touch()
    assert "Did you mean 'returns.csv'?" in refusal(tmp_path, returns="retruns.csv")


def test_a_bad_cell_blames_the_source_that_reads_it(tmp_path):
    RETURNS.assign(rf=RATE, z=["oops", *SIGNAL[2:]]).to_csv(tmp_path / "all.csv", index_label="date")
    rate, factor = ({"file": "all.csv", "column": column} for column in ("rf", "z"))
    assert refusal(tmp_path, risk_free=rate, factors=[factor]).startswith("data.factors[0]")


def test_a_block_as_a_file_gives_it(tmp_path):
    (100 * RETURNS).set_axis(["ON", "0700", "Gold"], axis=1).to_csv(tmp_path / "r.csv", index_label="date")
    SIGNAL.to_csv(tmp_path / "z.csv", index_label="date")
    text = """
        returns: {file: r.csv, columns: [0700, ON], table: 1}
        risk_free: 3%
        factors: [{file: z.csv, name: z, lag: 1}]
        from: 1986-07
        to:
    """
    history = read_history(parse_document(text), tmp_path)
    assert (history.assets, history.factors, span(history)) == (("0700", "ON"), ("z",), ("1986-07", "1990-12"))
    np.testing.assert_allclose(history.returns, RETURNS["1986-07":][["Oil", "Food"]])
    assert "2 columns; percent (inferred); monthly, 1985-01 to 1990-12; no rows dropped" in said(history)
    assert "joined: 54 months, 1986-07 to 1990-12; 2 assets; 1 factor" in said(history)


def test_the_users_frames_are_left_as_they_were():
    prices = PRICES.copy()
    read(returns=prices, factors={"file": prices.copy(), "formula": "log(Oil)"})
    assert prices.equals(PRICES)
