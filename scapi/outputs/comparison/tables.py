"""What `scapi.compare` returns: a comparison as labelled tables, with its view and figure for a notebook."""

from __future__ import annotations

from dataclasses import asdict
from functools import cached_property
from statistics import fmean
from typing import TYPE_CHECKING, Any

import pandas as pd

from scapi.charts.notebook import html_view
from scapi.errors import InputError
from scapi.outputs.comparison import frontier_text, terminal
from scapi.outputs.comparison.comparing import Comparison
from scapi.outputs.comparison.groups import Group
from scapi.problem.messages import counted, joined, shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SOMETIMES = ("spending", "after_costs", "turnover")  # the columns that only some groups have


class ComparedRuns:
    """Runs side by side. Those that differ only in their seed form a group, which is labelled by its settings.

    Numbers are decimals, and a certainty equivalent is a continuous yearly rate. `print` gives the command's text.
    """

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each group: its mean certainty equivalent or value, and its spreads across seeds."""
        frontier = self._comparison.frontier
        points = {point.group: point for line in (frontier.lines if frontier else ()) for point in line.solved}
        rows = [_summary(group) for group in self._comparison.groups]
        for row, group in zip(rows, self._comparison.groups, strict=True):
            if frontier:
                row |= {frontier.measure: points[group].rate, "volatility": points[group].volatility}
        return pd.DataFrame(rows, index=self._index())

    @cached_property
    def weights(self) -> pd.DataFrame:
        """Each group's mean weights today, in the assets that all runs have. For diffusions, the first actions."""
        gathered = self._comparison.gathered
        means = [group.today.mean(axis=0) for group in self._comparison.groups]
        return pd.DataFrame(means, index=self._index(), columns=pd.Index(gathered.names, name=gathered.terms.item))

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run, with the columns of comparison.csv."""
        return pd.DataFrame(self._comparison.rows()).rename(columns={"folder": "run"}).set_index("run")

    @cached_property
    def verdicts(self) -> pd.DataFrame:
        """Whether each difference between a group and its reference exceeds the noise."""
        columns = ["group", "reference", "quantity", "difference", "outcome", "basis", "threshold", "p_value"]
        labels = {group.number: group.label() for group in self._comparison.groups}
        table = pd.DataFrame(map(asdict, self._comparison.verdicts), columns=columns)
        named = table.assign(group=table["group"].map(labels), reference=table["reference"].map(labels))
        return named.set_index(columns[:3])

    @cached_property
    def frontier(self) -> pd.DataFrame | None:
        """The rows of frontier.csv: the solved policies and the user's. None unless risk aversion varies alone."""
        if not (frontier := self._comparison.frontier):
            return None
        table = pd.DataFrame(frontier.rows()).astype({"group": "Int64", "converged": "boolean"})
        return table.set_index([*frontier.lines[0].settings, "policy", "risk_aversion"])

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know of how the runs were matched."""
        frontier = self._comparison.frontier
        return (*self._comparison.gathered.notes, *(frontier.notes if frontier else ()))

    def plot(self, kind: str | None = None) -> Figure:
        """A figure of the "budgets", the "frontier" or the "runs". By default, the first that these runs have."""
        kinds = self._comparison.figure_kinds()
        if kind is not None and kind not in kinds:
            raise InputError(
                f"These runs have no figure called {shown(kind)}. Ask for {joined(map(repr, kinds), word='or')}. "
                "A frontier needs runs that differ only in risk aversion, and budgets need a solver's budget to vary."
            )
        return self._comparison.figure(kind or kinds[0])

    def __repr__(self) -> str:
        groups, runs = self._comparison.groups, counted(len(self._comparison.gathered.runs), "run")
        keys = f" by {joined(groups[0].labels(), most=3)}" if len(groups) > 1 else ""
        return f"ComparedRuns({runs} in {counted(len(groups), 'group')}{keys})"

    def __str__(self) -> str:
        return self._comparison.text()

    def _repr_html_(self) -> str:
        gathered, groups, frontier = self._comparison.gathered, self._comparison.groups, self._comparison.frontier
        notes = list(gathered.notes)
        if frontier:
            tables = {}
            for line in frontier.lines:
                heading = frontier_text.heading(line)
                tables[heading] = frontier_text.cells(frontier, line)
                if losses := frontier_text.loss_cells(line):
                    tables[heading.replace("The frontier", "What your policies lose, in bp a year", 1)] = losses
                notes += frontier_text.breaches(line)
            notes += frontier_text.explanation(frontier)
        else:
            tables, remarks = terminal.overview(gathered, groups, self._comparison.verdicts)
            notes += remarks
        frames = {
            heading: pd.DataFrame([row[1:] for row in rows], pd.Index([row[0] for row in rows], name=head[0]), head[1:])
            for heading, (head, *rows) in tables.items()
        }
        return html_view(terminal.opening(gathered, groups), {}, frames, "\n".join(notes))

    def _index(self) -> pd.Index:
        """The groups by the settings that tell them apart."""
        groups = self._comparison.groups
        values = pd.DataFrame([group.values() or {"group": group.number} for group in groups])
        return values.set_index(list(values.columns)).index


def _summary(group: Group) -> dict[str, Any]:
    terms, statistics, scores = group.terms, group.statistics(), [run.view.score for run in group.runs]
    return {
        "seeds": len(group.runs),
        "converged": group.is_converged,
        terms.score: statistics[f"mean.{terms.score}"],
        "lower": fmean(score.lower for score in scores),
        "upper": fmean(score.upper for score in scores),
        **({"gap": statistics["max.gap"]} if terms.is_certified else {}),
        **{key: statistics[key] for key in (f"spread.{terms.score}", f"spread.{terms.choices}")},
        "weight_error": statistics["mean.weight_error"],
        **{key: statistics[f"mean.{key}"] for key in SOMETIMES if f"mean.{key}" in statistics},
    }
