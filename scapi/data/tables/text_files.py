"""From the bytes of a text file to a grid. The separator is the one that sets dates, or else numbers, apart."""

import csv
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scapi.data.tables.dates import is_date
from scapi.data.tables.errors import MOST_CELLS, MOST_COLUMNS, TableError, check_size
from scapi.data.tables.grid import CellGrid, Column, as_numpy
from scapi.data.tables.numbers import is_number
from scapi.problem.file.document import BYTE_ORDER_MARKS
from scapi.problem.messages import shown

_SEPARATORS = ("\t", ";", "|", ",", " ")  # the least likely to be part of a cell first
_SPACED_DATE = r"^((?:\d{1,2} )?[A-Za-z]{3,9} (?:\d{1,2}, )?\d{4}|\d{4} Q\d|Q\d \d{4}|[\d./-]{8,10} \d\d?:\d\d\S*)( |$)"
_COLUMN_GAP = re.compile(r" {2,}|(?<=[\d%]) (?=[-−]?\d)| (?=[-−]?\d+([.,]\d+%?|%)( |$))")
_BATCH = 500_000  # cells held as Python strings at a time

_LATIN_PAGES = ("cp1252", "cp1250", "mac_roman", "cp850")
_OTHER_PAGES = ["cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1255", "cp1256", "koi8_r", "cp1252"]


def text_grid(content: bytes, label: str, encoding: str | None, is_dated: bool = True) -> CellGrid:
    text, remark = _decoded(content, label, encoding)
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\x00")
    _check_is_table(text, label)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    check_size(label, text.count("\n"), MOST_CELLS // 2, "lines")
    declared = re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE)
    lines = pc.split_pattern(pa.array([text[declared.end() - 1 :] if declared else text], pa.string()), "\n").flatten()
    separator = declared[1] if declared else _separator(lines) if is_dated else _undated_separator(lines)
    if separator == " " and not is_dated:  # names have spaces, so it takes two, or a number after one, to end a cell
        lines, separator = pa.array([_COLUMN_GAP.sub("\t", line) for line in lines.to_pylist()]), "\t"
    elif separator == " ":
        lines = _single_spaced(lines)
        text = "\n".join(lines.to_pylist())
    check_size(label, text.count(separator), MOST_CELLS, "cells")
    plain_from = text.count("\n", 0, text.rindex('"')) + 1 if '"' in text else 0
    del text
    cells, lengths, numbers = _split(lines, plain_from, separator, label)
    width = int(lengths.max())
    check_size(label, width, MOST_COLUMNS, "columns")
    check_size(label, width * int((lengths > 1).sum()), MOST_CELLS, "cells")
    check_size(label, width * len(lengths), 2 * MOST_CELLS, "cells, counting empty lines")
    starts = np.cumsum(lengths) - lengths
    empty = len(cells) - 1
    columns = [
        Column(pc.utf8_trim_whitespace(cells.take(np.where(column < lengths, starts + column, empty))))
        for column in range(width)
    ]
    return CellGrid(label, columns, numbers, "line", lengths, separator, remark=remark)


def _check_is_table(text: str, label: str) -> None:
    head = text[:4000].lstrip()
    if not head and not text.strip():
        raise TableError(f"{label} is empty. Download or save it again.")
    if re.match(r"<(!doctype|html|\?xml|table|head|body)", head, re.IGNORECASE):
        raise TableError(f"{label} is a web page or XML, not a table. Download it again, or save it as CSV or xlsx.")
    if 0 < head.count("\x00") <= 3:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise TableError(
            f"{label}, line {line} has a NUL character, which is no text. Remove it, or save the file again."
        )
    if head.startswith("%PDF") or "\x00" in head or re.match(r'\[?\s*\{\s*"', head):
        raise TableError(f"{label} is not CSV, a workbook or Parquet. Save the table in one of these formats.")


def _separator(lines: pa.Array) -> str:
    rows = np.unique(np.linspace(0, len(lines) - 1, 120).astype(int))
    sample = lines.take(rows)
    scores = {}
    for separator in _SEPARATORS:
        dates: Counter[int] = Counter()
        for line in (_single_spaced(sample) if separator == " " else sample).to_pylist():
            for part, from_end in ((line[:300], False), (line[-300:], True)):
                cells = next(csv.reader([part], delimiter=separator, skipinitialspace=True), [])
                if len(cells) > 1:
                    found = (column for column, cell in enumerate(cells) if is_date(cell.strip()))
                    dates.update(column - len(cells) if from_end else column for column in found)
        scores[separator] = max(dates.values(), default=0)
    best = max(scores.values())
    return next(separator for separator in _SEPARATORS if scores[separator] >= 0.6 * best) if best else ","


def _undated_separator(lines: pa.Array) -> str:
    """The separator that sets a number apart on the most lines. Decimal commas make a comma seem to, so it is last."""
    sample = [line[:2000] for line in lines[:300].to_pylist()]
    scores = {}
    for separator in _SEPARATORS[:-1]:
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in sample]
        scores[separator] = sum(any(is_number(cell.strip()) for cell in row[1:]) for row in rows)
    best = max(scores.values())
    spaced = sum(bool(re.search(r"\S {2,}[-−]?\d|\d%? [-−]?\d+[.,]\d", line)) for line in sample)
    if spaced > 2 * best or not best:
        return " " if spaced else ","
    return next(separator for separator in scores if scores[separator] >= 0.6 * best)


def _single_spaced(lines: pa.Array) -> pa.Array:
    lines = pc.binary_join(pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines)), " ")
    return pc.replace_substring_regex(lines, _SPACED_DATE, r'"\1"\2')


def _split(lines: pa.Array, plain_from: int, separator: str, label: str) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """All cells in one array that ends with an empty one, and each row's length and line number.

    Arrow splits the lines after the last quotation mark, and the csv module those up to it.
    """
    pieces, lengths, numbers, batch = [], [], [], []
    for number, row in _quoted_rows(lines[:plain_from], separator, label):
        batch += row
        lengths.append(len(row))
        numbers.append(number)
        if len(batch) > _BATCH:
            pieces.append(pa.array(batch, pa.string()))
            batch = []
    plain = pc.split_pattern(lines[plain_from:], separator)
    return (
        pa.concat_arrays([*pieces, pa.array(batch, pa.string()), plain.flatten(), pa.array([""])]),
        np.concatenate([np.array(lengths, int), as_numpy(pc.list_value_length(plain))]),
        np.concatenate([np.array(numbers, int), np.arange(plain_from, len(lines)) + 1]),
    )


def _quoted_rows(lines: pa.Array, separator: str, label: str) -> Iterator[tuple[int, list[str]]]:
    each = (line + "\n" for start in range(0, len(lines), 500) for line in lines[start : start + 500].to_pylist())
    reader = csv.reader(each, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            for swallowed in lines[number : reader.line_num].to_pylist() if reader.line_num > number else ():
                if separator in swallowed and is_date(swallowed.split(separator)[0].strip('" ')):
                    raise csv.Error
            yield number, row
            number = reader.line_num + 1
    except csv.Error:
        raise TableError(f'{label}, line {number}: a quotation mark (") is not closed. Close or remove it.') from None


def _decoded(content: bytes, label: str, encoding: str | None) -> tuple[str, str]:
    """The text, and a remark if its code page had to be guessed."""
    encoding = encoding or _unicode_encoding(content)
    try:
        return content.decode(encoding or "utf-8"), ""
    except LookupError:
        raise TableError(f"{shown(encoding)} is not an encoding.", "encoding", "one such as cp1252") from None
    except UnicodeError:
        if encoding in (None, "utf-8") and (text := _mostly_utf8(content)):
            return text, "read as UTF-8 with stray bytes"
        guess = None if encoding else _code_page(content)
    try:
        if guess:
            return content.decode(guess), f"read as {guess}"
    except UnicodeError:
        pass
    raise TableError(
        f"{label} is not text in {encoding or 'a known encoding'}, nor a workbook or Parquet.",
        "encoding",
        "its encoding, such as cp1252, or save it as CSV",
    )


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    return None


def _mostly_utf8(content: bytes) -> str | None:
    """The text of a UTF-8 file with a few stray bytes, which are read as cp1252. None if there are many."""
    text = content.decode("utf-8", "surrogateescape")
    stray = len(text) - len(text.encode("utf-8", "ignore").decode())
    sound = len(text) - len(text.encode("ascii", "ignore")) - stray
    if sound < 2 * stray:
        return None
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)


def _code_page(content: bytes) -> str | None:
    """Guess a legacy encoding. A table has too few words for statistics, so Latin ones are judged by their shape."""
    from charset_normalizer import from_bytes

    sample = content[:200_000] + b"\n" + content[200_000:][-20_000:]
    words = [word for word in dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]+", sample)) if not word.isascii()][:500]
    for encoding in _LATIN_PAGES:
        if all(_is_latin_word(word.decode(encoding, "replace")) for word in words):
            return encoding
    lines = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    best = from_bytes(lines, cp_isolation=_OTHER_PAGES).best()
    return best.encoding if best else "cp1252"


def _is_latin_word(word: str) -> bool:
    for part in re.split("[\xa0’–—]", word):
        letters = part.strip("€£¥®™©°§‰“”‘«»…±×²")
        has_usual_case = "lA" not in "".join(map(_case, letters))
        if letters and not (letters.isalpha() and has_usual_case and not re.search(r"[^\x00-\x7f]{4}", letters)):
            return False
        if len(letters) > 1 and not re.search("[A-Za-z]", letters):
            return False
    return True


def _case(letter: str) -> str:
    """l for a small letter, A for an accented capital, and . for another."""
    return "l" if letter.islower() else "." if letter.isascii() else "A"
