"""The text of a problem file, in whichever Unicode form it was saved."""

import codecs
import re
from pathlib import Path

from scapi.errors import InputError
from scapi.problem.limits import MAX_FILE_BYTES

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0e-\x1f]")


def read_text(path: Path) -> str:
    """Bytes of a legacy code page become U+FFFD. That is harmless in a comment, and the parser refuses it elsewhere."""
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > MAX_FILE_BYTES
            data = b"" if too_large else file.read(MAX_FILE_BYTES + 1)  # A pipe has no size to ask for.
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}. Check the path and its permissions.") from None
    if too_large or len(data) > MAX_FILE_BYTES:
        raise InputError(f"is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB. Write fewer digits or assets.")
    # DOS editors end a file with Ctrl-Z, and text copied from a web page is spaced with U+00A0.
    text = data.decode(unicode_form(data), errors="replace").rstrip("\x1a\x00").lstrip("\ufeff").replace("\xa0", " ")
    if _CONTROL.search(text, 0, 4096):
        raise InputError("is not a text file. A problem file is YAML: `scapi example stocks-bonds` prints one.")
    return text


def unicode_form(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, YAML tells the encoding by the zero bytes of the first character, which is ASCII.
    pattern = "".join("x" if byte else "0" for byte in data[:4])
    return {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(pattern, "utf-8")
