import numpy as np
import pandas as pd
import pytest

from tests.data.tables.files import read, refusal


def dated(texts, header="Date"):
    return f"{header};A\n" + "".join(f"{text};{row}.5\n" for row, text in enumerate(texts))


def column(*cells):
    return "Date;A\n" + "".join(f"{2001 + row};{cell}\n" for row, cell in enumerate(cells))


DAYS = pd.bdate_range("1999-12-20", periods=30)
MONTHS = pd.date_range("1999-08-01", periods=18, freq="MS")
QUARTERS = pd.date_range("1999-01-01", periods=9, freq="QS")


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%Y%m%d",
        "%d.%m.%Y",
        "%m/%d/%Y",
        "%d/%m/%y",
        "%m-%d-%y",
        "%y-%m-%d",
        "%d-%b-%y",
        "%d%b%Y",
        "%b %d, %Y",
        "%A, %d %B %Y",
        "%Y-%b-%d",
        "%Y-%m-%d 00:00:00-05:00",
        "%Y-%m-%dT16:00:00.000Z",
        "%m/%d/%Y 4:00 PM",
        "%Y年%m月%d日",
    ],
)
def test_spellings_of_days(tmp_path, form):
    table = read(tmp_path, dated(day.strftime(form) for day in DAYS))
    assert (list(table.dates), table.frequency, table.names_periods) == (list(DAYS), "daily", False)


@pytest.mark.parametrize(
    ("truth", "texts"),
    [
        *((MONTHS, MONTHS.strftime(form)) for form in ("%Y%m", "%Y-%m", "%YM%m", "%b %Y", "%b-%y", "%B %Y", "%m/%Y")),
        *((MONTHS, MONTHS.strftime(form)) for form in ("%m.%Y", "%Y.%m", "%Y,%m", "%Y %b", "%Y%m.0", "%Y:%m")),
        (MONTHS, [f"{day.year + day.month / 100:g}" for day in MONTHS]),
        (MONTHS, [f"{day.year}.{day.month}" for day in MONTHS]),
        (MONTHS, [f"{day.year + (day.month - 0.5) / 12:.4f}" for day in MONTHS]),
        (MONTHS[2:5], ["Okt 99", "Nov 99", "Dez 99"]),
        *(
            (QUARTERS, [form.format(y=day.year, q=day.quarter) for day in QUARTERS])
            for form in ("{y}{q}", "{y}Q{q}", "{y}-Q{q}", "Q{q} {y}", "{q}Q{y}", "{y}.{q}")
        ),
        (QUARTERS, [day.year + (day.quarter - 1) / 4 for day in QUARTERS]),
        (pd.to_datetime(["1871", "1872", "1873"]), [1871, 1872, 1873]),
    ],
)
def test_spellings_of_periods(tmp_path, truth, texts):
    table = read(tmp_path, dated(texts, header=""))
    assert (list(table.dates), table.names_periods) == (list(truth), True)
    assert table.frequency == {1: "monthly", 3: "quarterly", 0: "yearly"}[truth[1].month - truth[0].month]


def test_serial_numbers_and_unix_times(tmp_path):
    for texts in ([43861, 43868, 43875], [1580428800, 1581033600, 1581638400]):
        table = read(tmp_path, dated(texts))
        assert (table.dates[0], table.frequency) == (pd.Timestamp("2020-01-31"), "weekly")


@pytest.mark.parametrize("first", ["1960", "1921"])
@pytest.mark.parametrize("step", [1, -1])
def test_two_digit_years_make_one_stretch(tmp_path, first, step):
    truth = pd.date_range(first, "2024-12-01", freq="QS")
    assert list(read(tmp_path, dated(truth.strftime("%b-%y")[::step])).dates) == list(truth)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y"])
@pytest.mark.parametrize("truth", [MONTHS, QUARTERS])
def test_spacing_settles_the_order_of_day_and_month(tmp_path, form, truth):
    assert list(read(tmp_path, dated(truth.strftime(form))).dates) == list(truth)


def test_an_open_order_names_the_cell_and_the_key(tmp_path):
    text = dated(["01/01/2020", "01/02/2020", "01/03/2020"])
    reason = refusal(tmp_path, text)
    assert "line 3, column Date ('01/02/2020')" in reason
    assert "data.returns.date_order" in reason
    assert read(tmp_path, text, date_order="dmy").frequency == "monthly"
    assert read(tmp_path, text, date_order="mdy").frequency == "daily"


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        (["13/01/2020", "14/01/2020", "01/15/2020"], "'01/15/2020') is not a date"),
        ([202011, 202012, 202013], "'202013') is not a date"),
        ([202010, 202011, 202012, 2020], "'2020') is a year"),
        ([*(QUARTERS.year * 10 + QUARTERS.quarter), 20015], "'20015') is not a date"),
        (["2020-01-01", "2020-01-15", "2020-01-29"], "14 days apart"),
        (["2020-09-01", "2020-10-01", "13/01/2020", "14/01/2020", "15/01/2020"], "swapped"),
    ],
)
def test_bad_dates(tmp_path, texts, words):
    assert words in refusal(tmp_path, dated(texts))


@pytest.mark.parametrize(
    ("header", "form"),
    [("Year;Month", "%Y;%m"), ("month;year", "%b;%Y"), ("Year;Period", "%Y;M%m"), ("Year;Month;Day", "%Y;%m;%d")],
)
def test_dates_in_several_columns(tmp_path, header, form):
    table = read(tmp_path, dated(MONTHS.strftime(form), header))
    assert (list(table.dates), table.columns) == (list(MONTHS), ("A",))


def test_years_and_quarters_in_two_columns(tmp_path):
    table = read(tmp_path, dated((f"{day.year};{day.quarter}" for day in QUARTERS), "year;quarter"))
    assert list(table.dates) == list(QUARTERS)


@pytest.mark.parametrize(
    "cell",
    [
        "-1234.5",
        "-1,234.50",
        "-1.234,5",
        "-1 234,5",
        "-1\xa0234,5",
        "-1\u202f234.5",
        "-1'234.5",
        "-1’234.5",
        "−1234.5",
        "(1,234.5)",
        "1234.5-",
        "-$1,234.50",
        "$-1234.5",
        "($1,234.50)",
        "$ (1,234.50)",
        "-1.234,50 €",
        "CHF -1234.5",
        "-1.2345E+03",
        "-1,2345e3",
        "－１２３４．５",
        "- 1234.5",
    ],
)
def test_spellings_of_a_number(tmp_path, cell):
    assert read(tmp_path, column(cell, "+7", "-3")).values(["A"])["A"].tolist() == [-1234.5, 7, -3]


def test_percent_signs(tmp_path):
    table = read(tmp_path, column("0,5%", "-2,5\xa0%", "(1,5%)", "0", "-99,99%"))
    np.testing.assert_allclose(table.values(["A"])["A"], [0.005, -0.025, -0.015, 0, np.nan])
    assert table.has_percent_signs("A")
    assert not read(tmp_path, column(1, 2)).has_percent_signs("A")
    assert "('2') has no percent sign" in refusal(tmp_path, column("1%", "2"))


@pytest.mark.parametrize("code", ["", ".", "NaN", "N/A", "#N/A", "null", "-", "-99.99", "-99.990", "-99,99", "-999.00"])
def test_missing_codes_are_never_numbers(tmp_path, code):
    np.testing.assert_array_equal(read(tmp_path, column(code, -99, code)).values(["A"])["A"], [np.nan, -99, np.nan])


def test_a_missing_code_divided_by_100_is_told_from_one_great_loss(tmp_path):
    assert read(tmp_path, column(-0.9999, -0.9999, 0.1)).values(["A"])["A"].count() == 1
    assert read(tmp_path, column(0.1, 0.2, -0.9999)).values(["A"])["A"].count() == 3


def test_codes_of_the_users_own(tmp_path):
    table = read(tmp_path, column("C", "-66.0", 1), missing=("c", "-66"))
    np.testing.assert_array_equal(table.values(["A"])["A"], [np.nan, np.nan, 1])


@pytest.mark.parametrize(
    "cell", ["about 3", "1.2B", "inf", "1e999", "12 34", "1,5", "1.2.3", "1_000", "0x10", "--1", "5%%"]
)
def test_a_cell_that_is_no_number_is_named(tmp_path, cell):
    assert f"line 4, column A ({cell!r})" in refusal(tmp_path, column(0.5, 1.5, cell))


def test_a_mark_with_two_readings(tmp_path):
    text = column("1.234", "987")
    reason = refusal(tmp_path, text)
    assert "line 2, column A ('1.234')" in reason
    assert "data.returns.decimal" in reason
    for content, hints, first in [
        (text, {"decimal": ","}, 1234),
        (text, {"decimal": "."}, 1.234),
        (text.replace(";", ","), {}, 1.234),
        (column("1.234", "0.987"), {}, 1.234),
        (column("1.234", "1.000.000"), {}, 1234),
        ("Date;A;B\n2001;1.234;0,5\n2002;987;1\n", {}, 1234),
    ]:
        assert read(tmp_path, content, **hints).values(["A"]).iloc[0, 0] == first


@pytest.mark.parametrize(
    "text",
    [
        "Date;A;B\n2001;1.234;0.5\n2002;1,5;1\n",
        'Date,A\n2001,1.234\n2002,"1,5"\n2003,2.345\n',
        'Date,A\n2001,"1,234"\n2002,"2,345"\n',
    ],
)
def test_one_stray_comma_does_not_multiply_a_column(tmp_path, text):
    assert "data.returns.decimal" in refusal(tmp_path, text)
