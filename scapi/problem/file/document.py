"""From the bytes of a problem file, in any Unicode form, to its YAML as plain lists, dicts and text.

The document is built from the parser's events. PyYAML's own loaders turn the tickers ON and 0700 into True and 448,
let a repeated key win silently, and take gigabytes for the covariance of 2,000 assets.
"""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from scapi.errors import InputError
from scapi.problem.limits import MAX_DEPTH, MAX_FILE_BYTES, MAX_VALUES
from scapi.problem.messages import shown
from scapi.problem.values import NULL_WORDS

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0e-\x1f]")
_DECIMAL_COMMA = re.compile(r"[+-]?[\d.]+,\d+ ?%?")
_Parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep. Remove the extra brackets."
_PLAIN_TAGS = {None, "!"} | {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "null", "seq", "map")}


def read_text(path: Path) -> str:
    """The text of a problem file.

    Bytes of a legacy code page become U+FFFD. That is harmless in a comment, and the parser refuses it elsewhere.
    """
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
    """The encoding of a file that is in UTF-8, UTF-16 or UTF-32."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, YAML tells the encoding by the zero bytes of the first character, which is ASCII.
    pattern = "".join("x" if byte else "0" for byte in data[:4])
    return {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(pattern, "utf-8")


def parse_document(text: str) -> Any:
    """Parse YAML into lists, dicts and text.

    Scalars stay text, except for a null that is a key's value or the whole document. Aliases share their object.
    """
    try:
        return _Builder(text).document()
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text)) from None
    except (yaml.YAMLError, UnicodeError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"is not valid YAML: {reason}. Remove that character, and save as UTF-8.") from None


class _Builder:
    """Builds one document from the parser's events, within the limits on its size and depth."""

    def __init__(self, text: str) -> None:
        self.next_event = _Parser(text).get_event
        self.damaged = "\ufffd" in text
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0
        self.path: list[str] = []

    def document(self) -> Any:
        found = None
        while not isinstance(event := self.next_event(), yaml.StreamEndEvent):
            if isinstance(event, yaml.NodeEvent) and (node := self.nullable(event, 0)) is not None:
                if found is not None:
                    raise self.error(event, "a second document starts here. Keep one problem in a file.")
                found = node
        return found

    def nullable(self, event: Any, depth: int) -> Any:
        node = self.node(event, depth)
        return None if isinstance(node, str) and node in NULL_WORDS and not getattr(event, "style", None) else node

    def node(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(event, f"the alias *{event.anchor} has no complete anchor before it. Define it first.")
            node, size = self.anchors[event.anchor]
            self.count(event, size)
            return node
        if event.tag not in _PLAIN_TAGS:
            raise self.error(event, f"the tag {shown(event.tag)} is not supported. Write plain numbers and lists.")
        if depth > MAX_DEPTH:
            raise self.error(event, _TOO_DEEP)
        before = self.values
        self.count(event, 1)
        if isinstance(event, yaml.ScalarEvent):
            node = event.value
            if self.damaged and "\ufffd" in node:
                raise self.error(event, f"{shown(node)} has bytes that are not UTF-8. Save the file as UTF-8.")
        else:
            node = self.sequence(depth) if isinstance(event, yaml.SequenceStartEvent) else self.mapping(event, depth)
        if event.anchor is not None:
            self.anchors[event.anchor] = (node, self.values - before)
        return node

    def sequence(self, depth: int) -> list[Any]:
        items = []
        while not isinstance(event := self.next_event(), yaml.SequenceEndEvent):
            items.append(self.node(event, depth + 1))
        return items

    def mapping(self, start: Any, depth: int) -> dict[str, Any]:
        items: dict[str, Any] = {}
        lines: dict[str, int] = {}
        merged: dict[str, Any] = {}
        value = None
        while not isinstance(event := self.next_event(), yaml.MappingEndEvent):
            key = self.node(event, depth + 1)
            if not isinstance(key, str):
                raise self.error(event, f"a key must be a name, but this is {shown(key)}. Check the brackets.")
            self.path.append(key[:60])
            if key in lines:
                raise self.error(event, f"repeated key, first given on line {lines[key]}. Keep one of the two.")
            lines[key] = event.start_mark.line + 1
            before, value = value, self.nullable(self.next_event(), depth + 1)
            # Within braces, the comma of `a: 0,6` ends the value, and 6 is a key that has none.
            is_split = value is None and isinstance(before, str) and start.flow_style
            if is_split and _DECIMAL_COMMA.fullmatch(split := f"{before},{key}"):
                self.path.pop()
                raise self.error(event, f"{shown(split)} has a comma. Write decimals with a point.")
            if key == "<<" and not getattr(event, "style", None):
                for source in reversed(value) if isinstance(value, list) else [value]:
                    if not isinstance(source, dict):
                        raise self.error(event, f"cannot merge {shown(source)}. Give the alias of a mapping.")
                    merged |= source
            else:
                items[key] = value
            self.path.pop()
        return merged | items

    def count(self, event: Any, values: int) -> None:
        self.values += values
        if self.values > MAX_VALUES:
            reason = f"the file passes the limit of {MAX_VALUES:,} values, with its aliases expanded. Make it smaller."
            raise self.error(event, reason)

    def error(self, event: Any, reason: str) -> InputError:
        return InputError(": ".join(filter(None, [f"line {event.start_mark.line + 1}", ".".join(self.path), reason])))


def _syntax_message(error: yaml.MarkedYAMLError, text: str) -> str:
    mark = error.problem_mark or error.context_mark
    if mark is None:
        return f"is not valid YAML: {error.problem}."
    line = "".join(text.splitlines()[mark.line : mark.line + 1])
    context = f" {error.context} from line {error.context_mark.line + 1}" if error.context_mark else ""
    if "nesting depth" in str(error.problem):  # libyaml reads ahead, so its own limit can come first.
        return f"line {mark.line + 1}: {_TOO_DEEP}"
    if "\t" in line[: mark.column + 1]:
        fix = "Indent with spaces, not tabs."
    elif line.startswith("```"):
        fix = "Remove the lines of ``` that Markdown puts round code."
    else:
        fix = "Check the indentation, brackets and colons, and put quotes round a name with punctuation."
    return f"line {mark.line + 1}, column {mark.column + 1}: not valid YAML: {error.problem}{context}. {fix}"
