"""The stored format of a run's assessment: one record that is read back, and tables of it for spreadsheets."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scapi.outputs.folders import files
from scapi.outputs.folders.files import parse_number, stored
from scapi.portfolio.assessment import (
    ENDS,
    Appraisal,
    Assessment,
    EstimationRisk,
    Interval,
    PredictabilityTable,
    figures_of,
)

RECORD = "assessment.json"
POLICIES, PREDICTABILITY, BOOTSTRAP = "evaluation", "predictability", "bootstrap"  # tables, here and in MLflow
TABLES = (POLICIES, PREDICTABILITY, BOOTSTRAP)
FILES = (RECORD, *(f"{name}.csv" for name in TABLES))

_NUMBERS = ("target", "compound_return", "volatility", "drawdown", "bad_drawdown", "shortfall", "shortfall_size")

Table = list[list[Any]]  # the first row is the header


def assessment_files(assessment: Assessment) -> dict[str, bytes]:
    table, risk = assessment.predictability, assessment.estimation
    record = {
        "format": files.FORMAT,
        "evaluation": assessment.design,
        "policies": list(map(_appraisal_record, assessment.policies)),
        "if_predictors_are_useless": assessment.useless and stored(assessment.useless, ENDS),
        "predictability": table and _table_record(table),
        "bootstrap": risk and _risk_record(risk),
    }
    sheets = {
        f"{name}.csv": files.spreadsheet_file(rows[0], files.with_nulls(rows[1:]))
        for name, rows in tables_of(assessment).items()
    }
    return sheets | {RECORD: files.json_file(record, indent=None)}


def tables_of(assessment: Assessment) -> dict[str, Table]:
    """The tables that an assessment has, by name."""
    figures = [{"policy": each.name} | figures_of(each) for each in assessment.policies]
    tables: dict[str, Table] = {POLICIES: [list(figures[0]), *(list(row.values()) for row in figures)]}
    if table := assessment.predictability:
        ends = [name + end for name in ("certainty_equivalent", "loss") for end in ("", "_lower", "_upper")]
        rows = zip(table.policies, table.certainty_equivalents, table.losses, table.worst_losses, strict=True)
        tables[PREDICTABILITY] = [["policy", "predictability", *ends, "worst_loss"]] + [
            [name, level, *stored(rate, ENDS).values(), *stored(loss, ENDS).values(), worst]
            for name, rates, losses, worst in rows
            for level, rate, loss in zip(table.levels, rates, losses, strict=True)
        ]
    if risk := assessment.estimation:
        today = assessment.policies[0].weights
        tables[BOOTSTRAP] = [["asset", "weight", "percentile_5", "percentile_95"]]
        tables[BOOTSTRAP] += [[asset, today[asset], *ends] for asset, ends in risk.ranges().items()]
    return tables


def load_assessment(folder: Path) -> Assessment | None:
    """A run's assessment. A run from before format 3, or one whose assessment failed, has none."""
    if not (path := folder / RECORD).exists():
        return None
    with files.reading(path, "delete it and run again with --resume"):
        record = json.loads(path.read_bytes())
        useless, table, risk = (record[key] for key in ("if_predictors_are_useless", "predictability", "bootstrap"))
        solved, *others = map(_appraisal, record["policies"])
        parts = useless and _interval(useless), table and _table(table), risk and _risk(risk)
        assessment = Assessment((solved, *others), *parts, record["evaluation"])
        tables_of(assessment)  # which fails if the parts do not fit together
        return assessment


def _appraisal_record(appraisal: Appraisal) -> dict[str, Any]:
    rates = {key: stored(getattr(appraisal, key), ENDS) for key in ("certainty_equivalent", "loss")}
    arrays = {"years": appraisal.years.tolist(), "wealth": appraisal.wealth.tolist()}
    return (
        {"name": appraisal.name}
        | rates
        | stored(appraisal, (*_NUMBERS, "weights", "breaches", "paths", "steps"))
        | arrays
    )


def _appraisal(saved: Mapping[str, Any]) -> Appraisal:
    return Appraisal(
        name=str(saved["name"]),
        certainty_equivalent=_interval(saved["certainty_equivalent"]),
        loss=_interval(saved["loss"]),
        **{key: parse_number(saved[key]) for key in _NUMBERS},
        years=np.array(parse_number(saved["years"])),
        wealth=np.array(parse_number(saved["wealth"])),
        weights={asset: parse_number(weight) for asset, weight in saved["weights"].items()},
        breaches=tuple(map(str, saved["breaches"])),
        paths=int(saved["paths"]),
        steps=int(saved["steps"]),
    )


def _table_record(table: PredictabilityTable) -> dict[str, Any]:
    cells = {
        key: [[stored(cell, ENDS) for cell in row] for row in getattr(table, key)]
        for key in ("certainty_equivalents", "losses")
    }
    return stored(table, ("levels", "policies", "breaks_mandate", "safest")) | cells


def _table(saved: Mapping[str, Any]) -> PredictabilityTable:
    rates, losses = (
        tuple(tuple(map(_interval, row)) for row in saved[key]) for key in ("certainty_equivalents", "losses")
    )
    names, breaks = tuple(map(str, saved["policies"])), tuple(map(bool, saved["breaks_mandate"]))
    return PredictabilityTable(parse_number(saved["levels"]), names, rates, losses, breaks)


def _risk_record(risk: EstimationRisk) -> dict[str, Any]:
    draws = {"weights": risk.weights.tolist(), "optimism": risk.optimism.tolist()}
    return stored(risk, ("asked", "expected", "standard_error", "assets")) | draws


def _risk(saved: Mapping[str, Any]) -> EstimationRisk:
    weights, optimism = (np.array(parse_number(saved[key])) for key in ("weights", "optimism"))
    rates = (parse_number(saved[key]) for key in ("expected", "standard_error"))
    return EstimationRisk(int(saved["asked"]), tuple(map(str, saved["assets"])), weights, optimism, *rates)


def _interval(saved: Mapping[str, Any]) -> Interval:
    return Interval(**files.parse_interval(saved, files.INTERVAL))
