"""comparison.png: error against budget where a budget varies, and else the runs side by side."""

import io
from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from scapi.runs.comparison.budget_figure import draw_budgets
from scapi.runs.comparison.gathering import Gathered
from scapi.runs.comparison.groups import Group, varied_budget
from scapi.runs.comparison.runs_figure import draw_runs


def draw(gathered: Gathered, groups: Sequence[Group]) -> bytes:
    figure = Figure(layout=ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.1), facecolor="white")
    if key := varied_budget(groups):
        draw_budgets(figure, groups, key)
    else:
        draw_runs(figure, gathered, groups)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=150, facecolor="white")
    return picture.getvalue()
