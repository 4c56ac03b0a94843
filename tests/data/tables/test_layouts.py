from io import StringIO

import numpy as np
import pandas as pd
import pytest

from tests.data.tables.files import TRUTH, assert_is, read, refusal

STACKED = """This file was created using the 202001 database.
Missing data are indicated by -99.99 or -999.

  Value Weighted Returns -- Monthly
,Farms ,Oil
200111,   1.25, -99.99
200112,   2.50,   3.00

  Equal Weighted Returns -- Monthly
,Farms,Oil
200111,   4.25, -99.99
200112,   5.50,   6.00

  Value Weighted Returns -- Annual
,Farms,Oil
  2001,   7.25, -999
  2002,   8.50,   9.00

Copyright 2020 Somebody
"""


@pytest.mark.parametrize("text", [STACKED, STACKED.replace(",", " "), STACKED.replace("\n\n", "\n")])
@pytest.mark.parametrize(("wanted", "first"), [(None, 1.25), (2, 4.25), ("equal weighted", 4.25), ("annual", 7.25)])
def test_stacked_tables(tmp_path, text, wanted, first):
    table = read(tmp_path, text, table=wanted)
    assert table.columns == ("Farms", "Oil")
    np.testing.assert_array_equal(table.values(table.columns).iloc[0], [first, np.nan])
    assert (len(table.dates), table.dropped) == (2, {})
    assert "of 3" in table.label


@pytest.mark.parametrize("wanted", ["value weighted", "size", 4, 0])
def test_a_table_that_is_not_one_lists_the_choices(tmp_path, wanted):
    assert "data.returns.table to 1 ('Value Weighted Returns -- Monthly')" in refusal(tmp_path, STACKED, table=wanted)


def download(tickers=("Société", "B"), fields=("Adj Close", "Close", "High", "Low", "Open", "Volume")):
    parts = {field: TRUTH[list(tickers)] + 10 * number for number, field in enumerate(fields)}
    return pd.concat(parts, axis=1, names=["Price", "Ticker"]).rename_axis("Date")


@pytest.mark.parametrize("save", [pd.DataFrame.to_csv, pd.DataFrame.copy, lambda frame: frame.reset_index()])
@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("tickers", [["Société", "B"], ["B"]])
def test_downloads_with_a_row_of_fields(tmp_path, save, swap, tickers):
    frame = download(tickers)
    content = save(frame.swaplevel(axis=1).sort_index(axis=1) if swap else frame)
    table = read(tmp_path, content)
    assert_is(table, TRUTH[tickers])
    assert table.field == "Adj Close"
    assert "Adj Close" in table.label
    assert_is(read(tmp_path, content, field="close"), TRUTH[tickers] + 10)
    assert "data.returns.field to" in refusal(tmp_path, content, field="Bid")


def test_downloads_that_passed_through_pandas_again(tmp_path):
    assert_is(read(tmp_path, download().reset_index().to_csv()))
    assert_is(read(tmp_path, pd.read_csv(StringIO(download().to_csv()))))


def test_a_column_added_to_a_download_does_not_make_its_fields_assets(tmp_path):
    frame = download()
    frame["checked", "checked"] = "yes"
    assert_is(read(tmp_path, frame.to_csv()))


def test_a_stray_byte_does_not_split_a_name_in_two(tmp_path):
    assert_is(read(tmp_path, LONG.to_csv(index=False).encode().replace("é".encode(), b"\xe9", 1)))


def test_the_empty_adjusted_close_of_a_failed_ticker_is_not_taken(tmp_path):
    frame = download(fields=["Close", "High", "Low", "Open", "Volume"])
    for field in ("Adj Close", "Close", "High", "Low", "Open", "Volume"):
        frame[field, "GONE"] = np.nan
    table = read(tmp_path, frame.sort_index(axis=1).to_csv())
    assert_is(table)
    assert table.field == "Close"


def test_tickers_that_are_also_words(tmp_path):
    names = {"Société": "LOW", "B": "OPEN"}
    assert_is(read(tmp_path, download().rename(columns=names).to_csv()), TRUTH.rename(columns=names))
    for pair in (["MO", "DAY"], ["USD", "EUR"], ["10001", "7203"], ["NA", "TRUE"]):
        assert_is(read(tmp_path, TRUTH.set_axis(pair, axis=1).to_csv()), TRUTH.set_axis(pair, axis=1))


def test_quotes_with_volumes_that_nobody_asks_for(tmp_path):
    text = 'Date,Price,Open,High,Vol.,Change %\n02/01/2020,"1,100.5",1,2,1.2B,0.69%\n12/01/2019,9,1,2,3M,1%\n'
    table = read(tmp_path, text + "01/01/2020,8,1,2,,2%\n", date_order="mdy")
    assert not table.is_numeric("Vol.")
    assert table.values(["Price"])["Price"].tolist() == [9, 8, 1100.5]
    assert table.values([table.find("change%")]).iloc[-1, 0] == pytest.approx(0.0069)


LONG = TRUTH.rename_axis("date").reset_index().melt("date", var_name="ticker", value_name="ret").dropna()


@pytest.mark.parametrize(
    "frame",
    [
        LONG,
        LONG.sample(frac=1, random_state=0),
        LONG[["ticker", "ret", "date"]],
        LONG.set_axis(["when", "what", "how much"], axis=1),
        LONG.assign(volume=5, currency="USD", price=3),
        pd.concat([LONG, LONG[-1:].assign(ticker="b")]),
    ],
)
def test_long_tables(tmp_path, frame):
    assert_is(read(tmp_path, frame.to_csv(index=False)))
    assert_is(read(tmp_path, frame))


def test_long_tables_with_numbers_as_names_or_an_index_of_two_levels(tmp_path):
    names = {"Société": "10001", "B": "10002"}
    text = LONG.replace(names).rename(columns={"ticker": "PERMNO"}).to_csv(index=False, date_format="%Y%m%d")
    assert_is(read(tmp_path, text), TRUTH.rename(columns=names))
    assert_is(read(tmp_path, LONG.set_index(["date", "ticker"])["ret"]))


def test_faults_of_long_tables(tmp_path):
    two = LONG.rename(columns={"ret": "x"}).assign(y=1.0)
    assert "data.returns.field to 'x' or 'y'" in refusal(tmp_path, two)
    assert_is(read(tmp_path, two, field="X"))
    assert "same date" in refusal(tmp_path, pd.concat([LONG, LONG[:1].assign(ret=9.0)]))
    assert "whose value" in refusal(tmp_path, pd.concat([LONG, LONG[:1].assign(ticker="")]))


def test_a_cell_is_placed_as_the_user_sees_it(tmp_path):
    table = read(tmp_path, "Title\n\n" + LONG.to_csv(index=False))
    assert table.place("B", TRUTH.index[1]) == "a.csv, line 8, column B ('1.125')"
    assert "no row for 2020-03-31" in table.place("Société", TRUTH.index[2])
    assert table.find(" SOCIÉTÉ") == "Société"
    assert table.find("C") is None


def test_one_of_two_date_columns_can_be_named(tmp_path):
    text = TRUTH.assign(Known=TRUTH.index + pd.offsets.MonthEnd()).to_csv(index_label="Date")
    assert_is(read(tmp_path, text))
    assert read(tmp_path, text, date_column="known").dates[0] == pd.Timestamp("2020-02-29")
    assert "data.returns.date_column" in refusal(tmp_path, text, date_column="when")


def test_a_table_without_a_header_keeps_its_first_row(tmp_path):
    assert_is(read(tmp_path, TRUTH.to_csv(header=False)), TRUTH.set_axis(["column 2", "column 3"], axis=1))


def test_months_across_are_not_twelve_assets(tmp_path):
    frame = pd.DataFrame(1.5, [2001, 2002], pd.date_range("2001", periods=12, freq="MS").strftime("%b"))
    assert "a column for each month" in refusal(tmp_path, frame.to_csv(index_label="Year"))
