import numpy as np
import pytest

from tests.data.tables.files import read, refusal


def column(*cells):
    return "Date;A\n" + "".join(f"{2001 + row};{cell}\n" for row, cell in enumerate(cells))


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
