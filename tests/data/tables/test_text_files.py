import gzip
import zipfile
from io import BytesIO

import numpy as np
import pandas as pd
import pytest

from scapi.data.tables import Hints, formats, read_table, text_files
from scapi.problem.messages import BadKeyError
from tests.data.tables.files import HEADER, PLAIN, ROWS, TRUTH, assert_is, read, refusal


def zipped(**members):
    buffer = BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def around(between):
    return HEADER + "".join(ROWS[:2]) + between + "".join(ROWS[2:])


SAME = {
    **{
        name: PLAIN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850")
    },
    **{f"separator {mark!r}": PLAIN.replace(",", mark) for mark in (";", "\t", "|", ", ", " ; ")},
    **{f"line end {end!r}": PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", ",,,\n", "\n\n")},
    "stray byte": PLAIN.encode() + b"Source: Soci\xe9te",
    "decimal comma": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": TRUTH.to_csv(decimal=","),
    "declared": "sep=;\r\n" + PLAIN.replace(",", ";"),
    "quoted": TRUTH.to_csv(quoting=1),
    "aligned": TRUTH.to_string(),
    "aligned with an index name": TRUTH.rename_axis("Date").to_string(),
    "aligned with a title": "Monthly returns\n\n" + TRUTH.to_string() + "\n\nCopyright 2021 Somebody",
    "spaces and commas": TRUTH.to_csv(sep=" ", decimal=",", na_rep="NA", index_label="Date"),
    "spaces in dates": TRUTH.to_csv(sep=" ", na_rep="NA", index_label="Date", date_format="%d/%b/%Y").replace("/", " "),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "shuffled": HEADER + "".join(ROWS[index] for index in (2, 0, 3, 1)),
    "dates last": TRUTH.assign(when=TRUTH.index).to_csv(index=False),
    "row numbers": TRUTH.reset_index(names="Date").to_csv(),
    "empty first column": "".join("," + line for line in PLAIN.splitlines(True)),
    "title": "Returns, monthly, in dollars\n" + PLAIN,
    "export details": "Created,2024-01-05\nRows,4\nUser,me\n\n" + PLAIN,
    "a date as the title": "January 2024\n" + PLAIN,
    "a date and words as the title": "2024-01-05,export\n\n" + PLAIN,
    "a date as a note": PLAIN + "\nDownloaded\n2024-01-05\n",
    "units": HEADER + ",USD,(points)\n" + "".join(ROWS),
    "descriptions": HEADER + ",A French bank,Bonds\n" + "".join(ROWS),
    "annotation": HEADER + "Transform:,5,2\n" + "".join(ROWS),
    "a date and numbers as the title": "2024-01-05,4,3\n\n" + PLAIN,
    "groups": ",Risky,\n" + PLAIN,
    "totals and notes": PLAIN + "Total,1237.25,-0.375\n,1,2\nSource: a bank, 2021, page 3\n",
    "subtotal": around("Subtotal,1234.25,1.625\n"),
    "repeated header": around("\nDATE,société,B\n"),
    "page break": "Report\n" + around("Page 2\nReport\n" + HEADER),
    "note inside": around("Note: revised, see below, or ask\n"),
    "repeated row": PLAIN + "2020-01-31,1234.50,.5\n",
    "text column": TRUTH.assign(comment=["a,b", 'two\nlines "quoted"', "", "1.2B"]).to_csv(),
    "gzip": gzip.compress(PLAIN.encode()),
    "zip": zipped(**{"x.CSV": PLAIN, "README.txt": "Hello"}),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_table_however_it_is_saved(tmp_path, name):
    assert_is(read(tmp_path, SAME[name]))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1251", ["Акции", "Облигации"]), ("cp1250", ["Złoty", "Spółki"]), ("cp932", ["日本の株式", "国内の債券"])],
)
def test_other_code_pages_are_named_in_the_label(tmp_path, encoding, names):
    table = read(tmp_path, TRUTH.set_axis(names, axis=1).to_csv().encode(encoding))
    assert table.columns == tuple(names)
    assert encoding in table.label


def test_an_encoding_can_be_given(tmp_path):
    assert read(tmp_path, PLAIN.replace("Société", "α").encode("cp1253"), encoding="cp1253").columns == ("α", "B")
    assert "data.returns.encoding" in refusal(tmp_path, PLAIN, encoding="klingon")


def test_dropped_rows_are_counted(tmp_path):
    table = read(tmp_path, around(HEADER) + ROWS[0] + ROWS[0] + "Mean,1,2\nIn percent\n")
    assert table.dropped == {"repeated header": 1, "repeated": 2, "totals": 1}
    assert table.notes == "In percent"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (around("2020-05-31,1\n"), "line 4 has 2 cells"),
        (around("2020-05-31,1,234.5,2\n"), "line 4 has 4 cells"),
        (around("2020-05-31,1,5,\n").replace(",-2", ","), "line 4 has 4 cells"),
        ("Date,A\n2020-01-31,0,5\n2020-02-29,0,7\n", "line 2 has 3 cells"),
        (around("2020-05-31;1;2\n"), "line 4"),
        (around("2020-01-31,1234.5,0.6\n"), "line 4, column B ('0.6') has the same date as line 2"),
        (around(",1,2\n"), "line 4, column 1 ('') is not a date"),
        (around("2020-O5-31,1,2\n"), "line 4, column 1 ('2020-O5-31') is not a date"),
        (PLAIN + "2020-O5-31,1,2\n", "line 6"),
        (HEADER + "2O19-12-31,1,2\n" + "".join(ROWS), "line 2"),
        (HEADER + ",1,2\n" + "".join(ROWS), "line 2"),
        (around("2020-02-30,1,2\n"), "line 4, column Date ('2020-02-30') is not a date"),
        (around('2020-05-31,1,"2\n') + '2020-06-30,1,"2"\n', "line 4: a quotation mark"),
        (PLAIN.replace("Société", "b"), "two columns named"),
        ("Date,A,Date,B\n2020-01-31,1,2020-02-29,2\n2020-02-29,3,2020-03-31,4\n", "side by side"),
        ("Day,A,Day 2,B\n31.01.2020,1,29.02.2020,2\n29.02.2020,3,31.03.2020,4\n", "side by side"),
        (TRUTH.T.to_csv(), "Transpose"),
        ("Date Big Co B\n2020-01-31 1 2\n2020-02-29 1 2\n", "one name for each"),
        (HEADER, "no rows with a date"),
        ("A,B\n0.1,0.2\n0.3,0.4\n", "no rows with a date"),
        (HEADER + ROWS[0], "only one date"),
        ("", "is empty"),
        ("<!DOCTYPE html><html>Too many requests", "web page"),
        (bytes(range(256)) * 4, "a.csv is not"),
        (gzip.compress(PLAIN.encode())[:-12], "damaged"),
        (zipped(a=PLAIN)[:40], "damaged"),
        (zipped(a=PLAIN, b=PLAIN), "holds 'a' and 'b'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faults_are_named(tmp_path, content, words):
    assert words in refusal(tmp_path, content)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "returns.CSV").write_text(PLAIN)
    with pytest.raises(BadKeyError, match=r"Did you mean 'returns\.CSV'"):
        read_table(tmp_path / "return.csv", Hints(), "k")
    with pytest.raises(BadKeyError, match="is not a file"):
        read_table(tmp_path, Hints(), "k")


@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.encode()), lambda text: zipped(a=text)])
def test_too_many_bytes_are_refused_even_when_packed(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(formats, "MOST_BYTES", 1000)
    assert "the limit is 1,000" in refusal(tmp_path, pack(PLAIN + "\n" * 2000))


def test_too_many_cells_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "MOST_CELLS", 14)
    assert "15 cells, and the limit is 14" in refusal(tmp_path, PLAIN)


def test_a_file_is_parsed_once_until_it_changes(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(PLAIN.replace("1.125", "x"), "utf-8")
    first, second = read_table(path, Hints(), "one"), read_table(path, Hints(), "two")
    assert first.grid is second.grid
    with pytest.raises(BadKeyError, match=r"two: a\.csv, line 3, column B \('x'\)"):
        second.values(["B"])
    path.write_text(PLAIN, "utf-8")
    assert_is(read_table(path, Hints(), "one"))


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"quoting": 1}])
def test_a_wide_daily_table_keeps_every_digit(tmp_path, monkeypatch, style):
    monkeypatch.setattr(text_files, "_BATCH", 1000)
    values = np.random.default_rng(0).normal(size=(600, 40))
    truth = pd.DataFrame(values, pd.bdate_range("2001-01-01", periods=600)).add_prefix("S").mask(values > 2)
    table = read(tmp_path, truth.to_csv(**style))
    assert table.frequency == "daily"
    np.testing.assert_array_equal(table.values(table.columns), truth)
