import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

import scapi
from scapi.runs.store import Store
from scapi.runs.tracking import Tracker
from tests.runs.support import MERTON, small_problem


def logged_runs():
    from mlflow import MlflowClient

    client = MlflowClient(Store.of_project().uri)
    return client, client.search_runs([client.get_experiment_by_name("scapi").experiment_id])


def test_a_run_is_logged_whole(caplog):
    result = scapi.solve(small_problem(), tracking=True, seed=3)
    client, [run] = logged_runs()
    assert (run.info.status, run.info.run_name, run.data.tags["scapi.status"]) == ("FINISHED", "fund", "converged")
    assert run.data.params.items() >= {"solver.seed": "3", "solver.anchors": "auto", "assets": "2"}.items()
    for key in asdict(result.iterates[0]).keys() - {"number"}:
        history = sorted((metric.step, metric.value) for metric in client.get_metric_history(run.info.run_id, key))
        assert history == [(iterate.number, getattr(iterate, key)) for iterate in result.iterates]
    assert run.data.metrics["certificate.gap"] == result.certainty_equivalent.gap
    assert run.data.metrics["myopic.estimate"] == result.myopic.estimate
    assert [path.name for path in Path().iterdir()] == [".scapi"]
    artifacts = client.download_artifacts(run.info.run_id, "")
    assert Path(artifacts, "summary.json").exists()
    np.testing.assert_array_equal(scapi.load_policy(artifacts)(0.5, [[1.0]]), result.policy(0.5, [[1.0]]))
    assert not [record for record in caplog.records if record.name == "scapi"]


def test_runs_that_open_a_new_store_together_are_all_logged_with_how_they_ended(monkeypatch):
    def track(error):
        with Tracker(small_problem(), Store.of_project()) as tracker:
            tracker.start(None, {})
            if error:
                raise error

    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///team store/runs.db")
    monkeypatch.setattr("scapi.runs.tracking.ABORT_SECONDS", 300)
    with ThreadPoolExecutor(3) as pool:
        for error in (None, RuntimeError(), KeyboardInterrupt()):
            pool.submit(track, error)
    assert sorted(run.info.status for run in logged_runs()[1]) == ["FAILED", "FINISHED", "KILLED"]
    assert [path.name for path in Path().iterdir()] == ["team store"]


def test_a_dead_server_costs_one_warning_and_shows_no_password(monkeypatch, caplog):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:hunter2@127.0.0.1:{closed.getsockname()[1]}")
        result = scapi.solve(small_problem(MERTON), out="run", tracking=True)
    assert result.status == "converged"
    assert Path("run/summary.json").exists()
    [warning] = caplog.messages
    assert "MLflow did not get all of this run, at http://127.0.0.1" in warning
    assert "hunter2" not in warning


@pytest.mark.parametrize("broken", [".scapi", ".scapi/mlflow.db"])
def test_a_broken_store_costs_one_warning(broken, caplog):
    Path(broken).parent.mkdir(exist_ok=True)
    Path(broken).write_text("not what MLflow expects")
    assert scapi.solve(small_problem(MERTON), tracking=True).status == "converged"
    [warning] = caplog.messages
    assert ".scapi/mlflow.db" in warning
    assert Path(broken).read_text() == "not what MLflow expects"
