"""A figure that stands alone, as a PNG or in a notebook, and so holds its own titles, names and legends."""

import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from scapi.charts import drawing, fonts
from scapi.charts.drawing import FONT_SIZE, INK, MUTED

NOTEBOOK_DPI = 100
LETTERS_AN_INCH = 14  # of a note, with room to spare


class Canvas(Figure):
    """A matplotlib figure that shows itself in a notebook without pyplot, and says which names it could not draw."""

    def __init__(self, *args: Any, **keywords: Any) -> None:
        look: dict[str, Any] = {"layout": ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.1), "facecolor": "white"}
        super().__init__(*args, **look | keywords)
        self._notes: list[str] = []
        self._keys: list[tuple[Artist, str]] = []

    def name(self, text: str, stand_in: str, most: int = 32) -> str:
        """A user's name, cut to `most` characters. If it cannot be drawn: the stand-in, with a note on the figure."""
        if cure := fonts.remedy(text):
            self.note(f"A name marked * cannot be drawn here, and is numbered in the order given. To draw it, {cure}.")
        return cut(fonts.legible(text, f"{stand_in}*"), most)

    def names(self, texts: Sequence[str], noun: str, most: int = 32) -> list[str]:
        """Each of a list's names, whose stand-ins are "asset 1", "asset 2" and so on."""
        return [self.name(text, f"{noun} {number}", most) for number, text in enumerate(texts, 1)]

    def note(self, text: str) -> None:
        """Add a sentence below the panels, once."""
        if text not in self._notes:
            self._notes.append(text)
        self._draw_footer()

    def legend_below(self, entries: Sequence[tuple[Artist, str]]) -> None:
        """Add a legend below the panels."""
        self._keys = list(entries)
        self._draw_footer()

    def heading(self, text: str) -> None:
        self.suptitle(text, x=0.01, ha="left", **lettering(text, fontsize=13))

    def _draw_footer(self) -> None:
        """Draw the legend and the notes as one box, since the layout would set two on top of each other."""
        for earlier in list(self.legends):
            earlier.remove()
        width = int(LETTERS_AN_INCH * self.get_figwidth())
        notes = [(Line2D([], [], linestyle=""), textwrap.fill(note, width)) for note in self._notes]
        room = {} if self._keys else {"handlelength": 0, "handletextpad": 0}
        box = legend(self, [*self._keys, *notes], loc="outside lower left", **room)
        for text in box.get_texts()[len(self._keys) :]:
            text.set(color=MUTED, fontsize=FONT_SIZE - 0.5)

    def _repr_png_(self) -> bytes:
        return drawing.png(self, NOTEBOOK_DPI)


def cut(name: str, most: int) -> str:
    """A name cut to `most` characters, in the middle, since long names often differ only at the end."""
    half = (most - 1) // 2
    return name if len(name) <= most else f"{name[:half]}…{name[-half:]}"


def lettering(*texts: str, **changes: Any) -> dict[str, Any]:
    """Keywords for ordinary text that may hold these names."""
    return {"fontsize": FONT_SIZE, "color": INK, **fonts.text_style(*texts), **changes}


def title(axes: Axes, text: str) -> None:
    """Set a panel's title. It holds no name, since a script's font may have no bold."""
    axes.set_title(text, loc="left", fontweight="bold", **lettering(fontsize=FONT_SIZE + 1.5))


def axis_labels(axes: Axes, x_label: str, y_label: str) -> None:
    axes.set_xlabel(x_label, **lettering(x_label, color=MUTED))
    axes.set_ylabel(y_label, **lettering(y_label, color=MUTED))


def legend(owner: Axes | Figure, entries: Sequence[tuple[Artist, str]], **placement: Any) -> Legend:
    """Add a legend. Labels are set afterwards, since matplotlib would drop one that starts with an underscore."""
    handles = [handle for handle, _ in entries]
    box = owner.legend(handles, ["label"] * len(entries), frameon=False, fontsize=FONT_SIZE, **placement)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, **lettering(label))
    return box


def legend_beside(axes: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    legend(axes, entries, loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0)
