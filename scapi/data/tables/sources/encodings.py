"""From bytes to text."""

import codecs
import re

from scapi.data.tables.faults import TableError
from scapi.problem.messages import shown

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LATIN = ("cp1252", "cp1250", "mac_roman", "cp850")
_OTHER = ["cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1255", "cp1256", "koi8_r", "cp1252"]


def decoded(content: bytes, label: str, encoding: str | None) -> tuple[str, str]:
    """The text, and a remark if its code page had to be guessed."""
    encoding = encoding or _marked(content)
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


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    return None


def _mostly_utf8(content: bytes) -> str | None:
    """As after an edit in another program, whose bytes are read as cp1252."""
    text = content.decode("utf-8", "surrogateescape")
    stray = len(text) - len(text.encode("utf-8", "ignore").decode())
    sound = len(text) - len(text.encode("ascii", "ignore")) - stray
    if sound < 2 * stray:
        return None
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)


def _code_page(content: bytes) -> str | None:
    """A table has too few words for statistics, so the Latin pages are first judged by the shape of those words."""
    from charset_normalizer import from_bytes

    sample = content[:200_000] + b"\n" + content[200_000:][-20_000:]
    words = [word for word in dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]+", sample)) if not word.isascii()][:500]
    for encoding in _LATIN:
        if all(_is_latin_word(word.decode(encoding, "replace")) for word in words):
            return encoding
    lines = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    best = from_bytes(lines, cp_isolation=_OTHER).best()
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
