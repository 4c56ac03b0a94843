"""What a result shows of itself in a notebook: an HTML view, and figures. Importing this loads NumPy alone."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from scapi.charts.canvas import Canvas

MOST_ROWS, MOST_COLUMNS, LONGEST_CELL = 20, 12, 120
PANEL_WIDTH, PANEL_HEIGHT = 5.4, 3.6  # inches

# Inline and without colours, so that a view suits a dark theme and changes nothing else on the page.
_CELL = "padding:2px 10px;text-align:"
_TABLE = '<table style="border-collapse:collapse;margin:4px 0 10px;font-variant-numeric:tabular-nums">'


def html_view(title: str, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame], note: str = "") -> str:
    """A title, a list of facts, tables under their headings, and a note. All text is escaped.

    A table's cells are already formatted, and its index labels the rows. A long or wide table is cut short.
    """
    parts = [f'<div style="font-weight:bold;font-size:1.1em">{_text(title)}</div>']
    if facts:
        rows = (_row([name], []) + f'<td style="{_CELL}left">{_text(fact, None)}</td>' for name, fact in facts.items())
        parts.append(_TABLE + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>")
    for heading, table in tables.items():
        parts += [f'<div style="font-weight:bold">{_text(heading)}</div>', _table(table)]
    parts += [_note(line) for line in note.splitlines()]
    return f"<div>{''.join(parts)}</div>"


def new_figure(columns: int = 1, rows: int = 1) -> tuple[Canvas, list[Axes]]:
    """A figure in the project's look, which shows itself as a cell's value, and its panels row by row."""
    from scapi.charts import drawing
    from scapi.charts.canvas import Canvas

    figure = Canvas((PANEL_WIDTH * columns + (1.4 if columns == 1 else 0), PANEL_HEIGHT * rows + 0.3))
    panels = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axes in panels:
        drawing.style(axes, "", "")
    return figure, panels


def percentage(share: float, decimals: int = 2) -> str:
    """A share as a cell's text. One that is unknown is a dash."""
    return f"{share:z,.{decimals}%}" if math.isfinite(share) else "–"


def ending(status: str, iterations: int) -> str:
    """How a run ended, in a few words."""
    count = f" in {iterations} iteration{'' if iterations == 1 else 's'}" if iterations else ""
    return ("converged" if status == "converged" else "NOT CONVERGED") + count


def largest(weights: ArrayLike, most: int) -> list[int]:
    """The places, in order, of the assets that are held most in any portfolio. weights: (portfolios, assets).

    Where not all fit, one that is never held is left out.
    """
    sizes = np.abs(weights).max(axis=0)
    places = np.argsort(-sizes, kind="stable")[:most]
    return sorted(place for place in places.tolist() if len(sizes) <= most or sizes[place] > 1e-9)


def cash_name(assets: Sequence[str]) -> str:
    """What to call the wealth that is not invested, so that it is not taken for an asset of that name."""
    return "cash (the rest)" if any(asset.casefold() == "cash" for asset in assets) else "cash"


def _table(table: pd.DataFrame) -> str:
    shown = table.iloc[:MOST_ROWS, :MOST_COLUMNS]
    corner = ["" if name is None else name for name in shown.index.names]
    headings = [", ".join(map(str, name)) if isinstance(name, tuple) else name for name in shown.columns]
    head = _row(corner, []) + "".join(f'<th style="{_CELL}right">{_text(name)}</th>' for name in headings)
    body = "".join(
        f"<tr>{_row(labels if shown.index.nlevels > 1 else [labels], cells)}</tr>"
        for labels, *cells in shown.itertuples(name=None)
    )
    sizes = zip(shown.shape, table.shape, ("rows", "columns"), strict=True)
    cuts = [f"{kept} of {count:,} {noun}" for kept, count, noun in sizes if kept < count]
    html = f"{_TABLE}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return html + (_note(f"The first {' and '.join(cuts)}.") if cuts else "")


def _row(labels: Iterable[object], cells: Iterable[object]) -> str:
    heads = "".join(f'<th style="{_CELL}left">{_text(label)}</th>' for label in labels)
    return heads + "".join(f'<td style="{_CELL}right">{_text(cell)}</td>' for cell in cells)


def _note(text: str) -> str:
    return f'<div style="opacity:0.75;max-width:60em;margin-bottom:6px">{_text(text, None)}</div>'


def _text(value: object, most: int | None = LONGEST_CELL) -> str:
    """Escaped text, kept apart from its neighbours' writing direction, in which no notebook looks for formulas."""
    text = str(value)
    if most and len(text) > most:
        text = f"{text[: most // 2]}…{text[-most // 2 :]}"
    html = escape(text.encode(errors="replace").decode()).replace("$", "<span>$</span>")
    return html if text.isascii() else f"<bdi>{html}</bdi>"
