"""Names in any script as a chart's text: the installed fonts that draw them, and a stand-in where none does."""

from __future__ import annotations

import logging
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

log = logging.getLogger(__name__)

DEFAULT_FAMILY = "DejaVu Sans"  # it comes with matplotlib, and has Latin, Greek, Cyrillic, Hebrew and Arabic
# Tried first: the usual fonts for Chinese, Japanese and Korean, on Linux, macOS and Windows.
PREFERRED = ("Noto Sans CJK JP", "PingFang SC", "Hiragino Sans", "Microsoft YaHei", "Malgun Gothic")
# These claim letters that they draw as boxes or as unrelated symbols.
NOT_FOR_TEXT = ("Last Resort", "LastResort", ".", "Adobe Blank", "STIXNonUnicode", "STIXSize", "cm")

_SHAPED_BLOCKS = range(0x0900, 0x10A0), range(0x1780, 0x18B0)  # the Indic scripts to Myanmar; Khmer and Mongolian
_DIRECTION_CHANGES = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def text_style(*texts: str) -> dict[str, Any]:
    """Keywords for a matplotlib text that may hold any of these: no formulas, and the fonts that have their letters."""
    families, _ = _cover(frozenset("".join(map(_one_line, texts))))
    return {"fontfamily": list(families), "parse_math": False, "usetex": False}


def legible(text: str, stand_in: str | None = None) -> str:
    """The text on one line, if it can be drawn. Otherwise a stand-in, such as "asset 3", which a warning explains."""
    text = _one_line(text)
    if not (cure := remedy(text)):
        return text
    stand_in = stand_in or f"name {zlib.crc32(text.encode()) % 16**4:04x}"
    _warn_once(f"A chart cannot draw {text!r}, and calls it {stand_in!r}. To draw it, {cure}.")
    return stand_in


def remedy(text: str) -> str:
    """What to install so that this text can be drawn, as the end of a sentence. It is empty if nothing is needed."""
    letters = frozenset(_one_line(text))
    _, missing = _cover(letters)
    if any(unicodedata.east_asian_width(letter) in "WFH" and letter.isalpha() for letter in missing):
        return "install a font for Chinese, Japanese and Korean, such as the package fonts-noto-cjk"
    if missing:
        return "install a font for its script, such as the package fonts-noto-core"
    if any(map(_needs_shaping, letters)) and not _can_shape():
        return "install matplotlib 3.11 or later, which joins letters and writes from right to left"
    return ""


def _one_line(text: str) -> str:
    """The text with a space for each control character, and accents joined to their letters."""
    return "".join(
        " "
        if unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp")
        or unicodedata.bidirectional(letter) in _DIRECTION_CHANGES
        else letter
        for letter in unicodedata.normalize("NFC", text)
    )


@lru_cache(maxsize=1024)
def _cover(letters: frozenset[str]) -> tuple[tuple[str, ...], frozenset[str]]:
    """The families that draw these letters, and the letters that none draws."""
    missing = frozenset(letter for letter in letters if not letter.isascii())
    families, candidates = [DEFAULT_FAMILY], _candidates()
    while missing and (family := next(candidates, None)):
        if (found := _drawn_by(family, missing)) and family not in families:
            families.append(family)
        missing -= found
    return tuple(families), missing


def _candidates() -> Iterator[str]:
    """The installed families, the most suitable first. The system is searched only if the default falls short."""
    from matplotlib.font_manager import fontManager

    yield DEFAULT_FAMILY
    _add_new_fonts()
    installed = {font.name for font in fontManager.ttflist if not font.name.startswith(NOT_FOR_TEXT)}
    yield from (family for family in PREFERRED if family in installed)
    yield from sorted(installed - set(PREFERRED), key=lambda name: ("Sans" not in name, "Mono" in name, name))


def _drawn_by(family: str, letters: frozenset[str]) -> frozenset[str]:
    from matplotlib.font_manager import fontManager, get_font

    faces = [font for font in fontManager.ttflist if font.name == family and font.weight in (400, "normal", "regular")]
    for face in sorted(faces, key=lambda font: (font.style != "normal", font.stretch != "normal"))[:1]:
        with suppress(OSError, RuntimeError):  # it was removed or damaged after matplotlib listed it
            font = get_font(face.fname)
            return frozenset(letter for letter in letters if font.get_char_index(ord(letter)))
    return frozenset()


@cache
def _add_new_fonts() -> None:
    """Tell matplotlib of fonts that were installed after it wrote its list, which it never refreshes."""
    from matplotlib.font_manager import findSystemFonts, fontManager

    for path in sorted(set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):  # a bitmap font, or a damaged one
            fontManager.addfont(path)


def _needs_shaping(letter: str) -> bool:
    return unicodedata.bidirectional(letter) in ("R", "AL") or any(ord(letter) in block for block in _SHAPED_BLOCKS)


def _can_shape() -> bool:
    """Whether matplotlib lays text out by its script. Before 3.11 it sets letters apart, from left to right."""
    import matplotlib

    return matplotlib.__version_info__ >= (3, 11)


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)
