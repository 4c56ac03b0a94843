"""The audit of a Diffusion's adjoints: each row's two findings against the threshold."""

from typing import Any

import numpy as np

from scapi.diffusions.records import AdjointAudit
from scapi.runs.report import drawing
from scapi.runs.report.audit import COLOURS
from scapi.runs.report.model.paths import drawable
from scapi.runs.report.panels import Key, Panel, finish, new_axes

TITLES = {"error": "Error of the fitted adjoint", "defect": "Defect: the effect of the policy's reaction"}


def section(audit: AdjointAudit | None) -> dict[str, Any] | None:
    if not audit:
        return None
    return {"audit": audit, "panels": [_panel(audit, name, title) for name, title in TITLES.items()]}


def _panel(audit: AdjointAudit, name: str, title: str) -> Panel:
    """A dot for each row, with a stroke across its margin."""
    axes, table, keys = new_axes("Row of audit.csv", "% of the adjoint's size"), audit.table(), []
    for verdict, colour in COLOURS.items():
        if len(rows := table[table["verdict"] == verdict]):
            found, margin = (100 * drawable(rows[column].to_numpy()) for column in (name, f"{name}_margin"))
            axes.vlines(rows.index + 1, found - margin, found + margin, color=colour, linewidth=0.7)
            axes.plot(rows.index + 1, found, color=colour, linestyle="", marker="o", markersize=2.8)
            keys.append(Key(f"{verdict}: {len(rows):,}", colour, "area"))
    for threshold in 100 * audit.checks["threshold"] * np.array([-1, 1]):
        axes.axhline(threshold, color=drawing.INK, linewidth=1, linestyle=(0, (4, 2)))
    drawing.linear_ticks(axes.xaxis, 8, whole=True)
    return finish(axes, title, *keys, Key("threshold", drawing.INK, "dashed"))
