"""comparison.csv and comparison.json. Every number is in decimals."""

import csv
import io
import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from scapi.runs.comparison.gathering import Gathered, Run
from scapi.runs.comparison.groups import Group
from scapi.runs.comparison.terms import PORTFOLIO_TERMS
from scapi.runs.comparison.verdicts import Verdict
from scapi.runs.text import spreadsheet_cell


def as_csv(gathered: Gathered, groups: Sequence[Group]) -> str:
    """A row a run. A name enters a heading only after a word of scapi's, so no heading starts like a formula."""
    headings = [f"{gathered.terms.choice}.{name}" for name in gathered.assets]
    rows = [
        {"group": group.number, **_facts(run), **group.settings} | dict(zip(headings, run.today.tolist(), strict=True))
        for group in groups
        for run in (*group.runs, *group.repeats)
    ]
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(map(spreadsheet_cell, rows[0]))
    for row in _finite(rows):
        table.writerow(spreadsheet_cell(cell) if isinstance(cell, str) else cell for cell in row.values())
    return text.getvalue()


def as_json(gathered: Gathered, groups: Sequence[Group], verdicts: Sequence[Verdict], metrics: dict[str, float]) -> str:
    def described(run: Run) -> dict[str, Any]:
        return _facts(run) | {run.terms.choices: dict(zip(gathered.assets, run.today.tolist(), strict=True))}

    content = {
        "metrics": metrics,
        "differing_settings": list(groups[0].settings),
        "groups": [
            {
                "group": group.number,
                "settings": group.settings,
                "statistics": group.statistics(),
                "runs": [described(run) for run in group.runs],
                "repeats": [described(run) for run in group.repeats],
            }
            for group in groups
        ],
        "verdicts": [asdict(verdict) for verdict in verdicts],
        "skipped": [str(folder) for folder in gathered.skipped],
        "notes": list(gathered.notes),
    }
    return json.dumps(_finite(content), indent=2, allow_nan=False) + "\n"


def _facts(run: Run) -> dict[str, Any]:
    return {
        "folder": str(run.folder),
        "seed": run.seed,
        "status": run.status,
        run.terms.score: run.certificate.estimate,
        "lower": run.certificate.lower,
        "upper": run.certificate.upper,
        **({"gap": run.certificate.gap} if run.terms is PORTFOLIO_TERMS else {}),
        "weight_error": run.weight_error,
        "iterations": run.iterations,
        "path_steps": run.path_steps,
        "seconds": run.seconds,
    }


def _finite(content: Any) -> Any:
    """Neither JSON nor a spreadsheet has NaN or infinity."""
    if isinstance(content, dict):
        return {key: _finite(value) for key, value in content.items()}
    if isinstance(content, list):
        return [_finite(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content
