"""Real MLflow servers, and ways to ask a store what it holds."""

import os
import signal
import socket
import subprocess
import sysconfig
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from scapi.outputs.tracking.store import Store
from tests.runs.support import environment

PROJECT = Path(__file__).parents[3] / "mlflow"
PATH = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath)])


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.2)
    return outcome


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@contextmanager
def serving(command, port, cwd=None, stdout=None, **variables):
    """Yields the server's address. Leaving kills it without warning."""
    url = f"http://127.0.0.1:{port}"

    def is_up():
        assert server.poll() is None
        with suppress(OSError), build_opener(ProxyHandler({})).open(f"{url}/health", timeout=60):
            return True

    command = [*command, "--port", str(port)]
    with subprocess.Popen(
        command, cwd=cwd, stdout=stdout, env=environment(**variables), start_new_session=True
    ) as server:
        try:
            wait_until(is_up)
            yield url
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)


def team_server(folder, port):
    return serving([PROJECT / "server.sh", folder], port, PATH=PATH)


def client():
    from mlflow import MlflowClient

    return MlflowClient(Store.of_project().uri)


def logged_runs():
    """Of the current store and experiment, newest first."""
    experiment = client().get_experiment_by_name(os.getenv("MLFLOW_EXPERIMENT_NAME", "scapi"))
    return client().search_runs([experiment.experiment_id]) if experiment else []


def history(run, key="movement"):
    return sorted((metric.step, metric.value) for metric in client().get_metric_history(run.info.run_id, key))


def curve(iterates, key="movement"):
    return [(iterate.number, getattr(iterate, key)) for iterate in iterates]


def artifact_names(run):
    return {file.path for file in client().list_artifacts(run.info.run_id) if not file.is_dir}


def models(run):
    return client().search_logged_models([run.info.experiment_id], f"source_run_id = '{run.info.run_id}'")


def everything():
    """All that the store says of its runs, to show that nothing was added or changed."""
    return [
        (
            run.to_dictionary(),
            [history(run, key) for key in ("movement", "certificate.gap", "runs")],
            artifact_names(run),
            [model.model_id for model in models(run)],
        )
        for run in logged_runs()
    ]


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "scapi"]
