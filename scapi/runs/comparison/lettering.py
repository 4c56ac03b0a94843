"""Text in a raster figure, where a name needs a font that has its letters."""

from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.ft2font import FT2Font

from scapi.runs.report.drawing import FONT_SIZE, INK, PLAIN
from scapi.runs.report.names import shortened
from scapi.runs.text import printable

# The first comes with matplotlib. The rest are the usual fonts for Chinese, Japanese and Korean.
FAMILIES = ("DejaVu Sans", "Noto Sans CJK JP", "PingFang SC", "Hiragino Sans", "Microsoft YaHei", "Malgun Gothic")


def lettering() -> dict[str, Any]:
    """Keywords for any text that may hold a name."""
    return {"fontfamily": list(_fonts()), "fontsize": FONT_SIZE, "color": INK, **PLAIN}


def legible(name: str, most: int) -> str:
    """Cut in the middle to `most` characters. A letter that no font has is spelled as an escape, not drawn as a box."""
    text = "".join(
        letter if any(ord(letter) in letters for letters in _fonts().values()) else ascii(letter)[1:-1]
        for letter in printable(name)
    )
    return shortened(text, most)


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=FONT_SIZE + 1.5, fontweight="bold", color=INK, **PLAIN)


def legend(owner: Any, handles: list[Any], labels: list[str], **placement: Any) -> None:
    """Labels are set afterwards, since matplotlib would drop one that starts with an underscore."""
    box = owner.legend(handles, ["label"] * len(handles), frameon=False, fontsize=FONT_SIZE, **placement)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **lettering())


@cache
def _fonts() -> dict[str, frozenset[int]]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return {
        family: frozenset(FT2Font(font_manager.findfont(font_manager.FontProperties(family=[family]))).get_charmap())
        for family in FAMILIES
        if family in installed
    }
