"""What MLflow gets of a run's assessment."""

import json
import math
import shutil
from pathlib import Path

import pandas as pd

import scapi
from scapi.outputs.tracking.store import Store
from scapi.outputs.tracking.uploading import upload
from tests.outputs.tracking.support import artifact_names, client, logged_runs, warnings_in
from tests.runs.support import small_problem


def listed_tables(run):
    return [table["path"] for table in json.loads(run.data.tags["mlflow.loggedArtifacts"])]


def test_an_upload_has_the_figures_and_a_second_assessment_replaces_them(server, evaluated, bootstrapped, caplog):
    for result, folder in (evaluated, bootstrapped):
        shutil.copytree(folder, "with-block" if result.problem.evaluation else "with-draws")
    upload([Path("with-block"), Path("with-draws")], Store.of_project())

    def logged(folder):
        return next(run for run in logged_runs() if run.data.tags["scapi.folder"].endswith(folder))

    run, risk = logged("with-draws"), bootstrapped[0].assessment.estimation
    assert run.data.metrics["risk.without_optimism"] == risk.expected
    assert run.data.metrics["risk.weight_95.stocks"] == risk.ranges()["stocks"][1]
    assert listed_tables(run) == ["evaluation_table.json", "bootstrap_table.json"]

    run, assessment = logged("with-block"), evaluated[0].assessment
    assert run.data.metrics["evaluation.loss.60/40"] == assessment["60/40"].loss.estimate
    assert run.data.metrics["risk.worst_loss.solved at 0.5"] == assessment.predictability.worst_losses[1]
    assert run.data.tags["scapi.least_worst_loss"] == "solved at ½"
    assert listed_tables(run) == ["evaluation_table.json", "predictability_table.json"]
    table = client().load_table(run.info.experiment_id, "evaluation_table.json", [run.info.run_id])
    pd.testing.assert_frame_equal(table.set_index("policy"), assessment.table, check_dtype=False)

    assessment = scapi.solve(small_problem(), out="with-block", resume=True, tracking=True).assessment
    run = logged("with-block")
    assert run.data.metrics["evaluation.shortfall.solved"] == assessment["solved"].shortfall
    assert run.data.metrics["risk.if_predictors_are_useless"] == assessment.useless.estimate
    assert math.isnan(run.data.metrics["evaluation.loss.60/40"])
    assert math.isnan(run.data.metrics["risk.worst_loss.solved"])
    assert "scapi.least_worst_loss" not in run.data.tags
    assert listed_tables(run) == ["evaluation_table.json"]
    assert not [name for name in artifact_names(run) if name.startswith("predictability")]
    assert not warnings_in(caplog)
