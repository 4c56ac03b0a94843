"""Names that came from a user are shown as text and never obeyed."""

import unicodedata

_FORMULA_STARTS = ("=", "+", "-", "@")
_DIRECTION_CHANGES = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def printable(text: str) -> str:
    """Spell out what a terminal would act on: escapes, line breaks and changes of writing direction."""
    return "".join(ascii(character)[1:-1] if _is_control(character) else character for character in text)


def spreadsheet_cell(text: str) -> str:
    """Quote, in the way of spreadsheets, a name that one would run as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + "s" * (number != 1)


def _is_control(character: str) -> bool:
    return (
        unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
        or unicodedata.bidirectional(character) in _DIRECTION_CHANGES
    )
