import re
import shlex
import shutil
import socket
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

import scapi
from scapi.outputs.tracking.store import Store
from scapi.outputs.tracking.trackers import Tracker
from tests.outputs.tracking.support import (
    artifact_names,
    client,
    curve,
    free_port,
    history,
    logged_runs,
    models,
    team_server,
    wait_until,
    warnings_in,
)
from tests.runs.support import MERTON, run_scapi, small_problem


def test_a_dead_server_costs_one_warning_and_shows_no_password(monkeypatch, caplog):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:hunter2@127.0.0.1:{closed.getsockname()[1]}")
        result = scapi.solve(small_problem(MERTON), out="run", tracking=True)
    assert result.status == "converged"
    [warning] = warnings_in(caplog)
    assert re.match(r"MLflow did not get all of this run, at http://127.0.0.1:\d+: Connection refused\n", warning)
    assert warning.endswith("scapi upload run")
    assert not any(b"hunter2" in path.read_bytes() for path in Path("run").iterdir())


def test_a_server_that_never_answers_is_asked_twice_and_no_more(monkeypatch, caplog):
    monkeypatch.delenv("MLFLOW_HTTP_REQUEST_TIMEOUT")
    monkeypatch.setattr("scapi.outputs.tracking.connection.PAUSE_SECONDS", 3000)  # the run must end within one pause
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{silent.getsockname()[1]}")
        scapi.solve(small_problem(), tracking=True)
        silent.setblocking(False)
        requests = 0
        with suppress(BlockingIOError):
            while True:
                silent.accept()[0].close()
                requests += 1
    assert requests == 2
    [warning] = warnings_in(caplog)
    assert "timed out" in warning


def test_a_server_dies_mid_run(solved, tmp_path, monkeypatch, caplog):
    """Of two runs, one ends while it is down and is uploaded as its warning says. The other outlasts the outage."""
    result, port = solved[0], free_port()
    first, *rest = result.iterates
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{port}")
    short = Tracker(result.problem, Store.of_project())
    long = Tracker(result.problem, Store.of_project())
    with ExitStack() as long_run, ExitStack() as short_run:
        short_run.enter_context(short)
        monkeypatch.setattr("scapi.outputs.tracking.connection.PAUSE_SECONDS", 0)
        long_run.enter_context(long)
        with team_server("store", port):
            for tracker, name in ((short, "-short run"), (long, "long")):
                (tmp_path / name).mkdir()
                tracker.start(tmp_path / name, {"workers": 7})
                shutil.copytree(solved[1], tmp_path / name, dirs_exist_ok=True)
                tracker.on_iterate(first)
            wait_until(lambda: [len(history(run)) for run in logged_runs()] == [1, 1])
        for tracker in (long, short):
            for iterate in rest:
                tracker.on_iterate(iterate)
        short.on_result(result)
        short_run.close()
        [warning] = warnings_in(caplog)
        with team_server("store", port) as url:
            long.on_result(result)
            long_run.close()
            command = shlex.split(warning.partition("run: scapi ")[2])
            done = run_scapi(tmp_path, *command, MLFLOW_TRACKING_URI=url)
            assert done.returncode == 0, done.stderr
            assert len(logged_runs()) == 2
            for run in logged_runs():
                assert (run.info.status, run.data.params["workers"]) == ("FINISHED", "7")
                assert history(run) == curve(result.iterates)
                assert "policy.npz" in artifact_names(run)
                assert [model.status for model in models(run)] == ["READY"]
    assert (short.page, bool(long.page), warnings_in(caplog)) == (None, True, [warning])


def test_what_the_store_refuses_does_not_hold_up_the_rest(server, tmp_path, caplog):
    (tmp_path / "file").touch()
    client().create_experiment(server["MLFLOW_EXPERIMENT_NAME"], (tmp_path / "file/artifacts").as_uri())
    scapi.solve(small_problem(MERTON), out="run", tracking=True)
    [run], [warning] = logged_runs(), warnings_in(caplog)
    assert (run.info.status, run.data.tags["scapi.status"]) == ("FINISHED", "converged")
    assert "Not a directory" in warning


@pytest.mark.parametrize("broken", [".scapi", ".scapi/mlflow.db"])
def test_a_broken_store_costs_one_warning(broken, caplog):
    Path(broken).parent.mkdir(exist_ok=True)
    Path(broken).write_text("not what MLflow expects")
    assert scapi.solve(small_problem(MERTON), tracking=True).status == "converged"
    [warning] = warnings_in(caplog)
    assert ".scapi/mlflow.db" in warning
    assert Path(broken).read_text() == "not what MLflow expects"
