"""The κ audit: as a section of the report, and as one picture for MLflow."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from scapi.charts import drawing
from scapi.charts.drawing import Key, finish, new_axes
from scapi.portfolio.findings import Audit, decay_by_iterate

COLOURS = {"holds": drawing.POLICY, "fails": drawing.SERIES[1], "undecided": drawing.MYOPIC}
TITLES = {"kappa_occ": "κ_occ: size of the defect over the step", "kappa_dir": "κ_dir: its part along the step"}
BAND = 0.7  # of the space between two iterates, that their banks are spread over


def section(audit: Audit | None) -> dict[str, Any] | None:
    if not audit:
        return None
    panels = []
    for name, title in TITLES.items():
        axes = new_axes("Iterate", name.replace("kappa", "κ"))
        panels.append(finish(axes, title, *_draw_kappa(axes, audit, name)))
    if len(decay := decay_by_iterate(audit.banks)) > 1:
        axes = new_axes("Iterate", "Size (log scale)")
        for sizes, colour in zip(np.transpose(list(decay.values())), (drawing.POLICY, drawing.HEDGING), strict=True):
            axes.plot(list(decay), sizes, color=colour, linewidth=1.6, marker="o", markersize=3.5)
        drawing.linear_ticks(axes.xaxis, 8, whole=True)
        drawing.log_y(axes)
        keys = Key("HJB residual", drawing.POLICY), Key("defect of the adjoint", drawing.HEDGING)
        panels.append(finish(axes, "Joint decay", *keys))
    return {"audit": audit, "panels": panels}


def picture(audit: Audit) -> bytes:
    """κ against its threshold, as a PNG."""
    figure = Figure((11, 4.2), layout="constrained", facecolor="white")
    for axes, (name, title) in zip(figure.subplots(1, 2), TITLES.items(), strict=True):
        drawing.style(
            axes, "Iterate (its banks from left to right: by time, state and seed)", name.replace("kappa", "κ")
        )
        drawing.linear_ticks(axes.yaxis, 6)
        axes.set_title(title, loc="left", color=drawing.INK, fontsize=11, **drawing.PLAIN)
        keys = _draw_kappa(axes, audit, name)
    marks = {"area": {"marker": "o", "linestyle": ""}, "dashed": {"linestyle": "--"}}
    handles = [Line2D([], [], color=key.colour, label=key.label, **marks[key.mark]) for key in keys]  # type: ignore[arg-type]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(keys), frameon=False, fontsize=9)
    return drawing.png(figure)


def _draw_kappa(axes: Axes, audit: Audit, name: str) -> list[Key]:
    """A dot for each bank, with a stroke up to its upper end."""
    table, keys = audit.table(), []
    by_iterate = table.groupby("iterate")["iterate"]
    table["place"] = table["iterate"] + BAND * ((by_iterate.cumcount() + 0.5) / by_iterate.transform("size") - 0.5)
    for verdict, colour in COLOURS.items():
        if len(banks := table[table["verdict"] == verdict]):
            axes.vlines(banks["place"], banks[name], banks[f"{name}_upper"], color=colour, linewidth=0.7)
            axes.plot(banks["place"], banks[name], color=colour, linestyle="", marker="o", markersize=2.2)
            keys.append(Key(f"{verdict}: {len(banks):,}", colour, "area"))
    axes.axhline(audit.threshold, color=drawing.INK, linewidth=1, linestyle=drawing.DASHED)
    values = table[[name, f"{name}_upper"]].to_numpy()
    shown = np.r_[values[np.abs(values) < 1e6], 0, audit.threshold]
    margin = 0.06 * np.ptp(shown)
    axes.set_ylim(shown.min() - margin * (shown.min() < 0), shown.max() + margin)
    axes.set_xlim(table["iterate"].min() - 0.5, table["iterate"].max() + 0.5)
    drawing.linear_ticks(axes.xaxis, 8, whole=True)
    return [*keys, Key(f"threshold {audit.threshold:g}", drawing.INK, "dashed")]
