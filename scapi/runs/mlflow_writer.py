"""The process that talks to MLflow. It reads one JSON message a line from stdin; tracking.py sends them.

The first message names the store. The answer, on stdout, is {"page": ...} once the run has ended, or {"error": ...}.
It imports nothing from scapi, so it runs by its path however scapi was found.
"""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Metric, Param
from mlflow.exceptions import MlflowException

LOCK_SECONDS = 100

Message = dict[str, Any]


def write_run(messages: Iterator[Message]) -> Message:
    store = next(messages)
    client, experiment = _open(store["uri"], store["database"], store["experiment"])
    start = next(messages)
    run = client.create_run(experiment, start["time"], start["tags"], start["name"]).info.run_id
    status = "KILLED"  # unless the solver lives to say otherwise
    try:
        client.log_batch(run, params=[Param(*pair) for pair in start["params"].items()], synchronous=True)
        for message in messages:
            _log(client, run, message)
            status = message.get("status", status)
    except (OSError, MlflowException):
        status = "FAILED"
        raise
    finally:
        client.set_terminated(run, status)
    return {"page": f"#/experiments/{experiment}/runs/{run}"}


def _log(client: MlflowClient, run: str, message: Message) -> None:
    if "metrics" in message:
        metrics = [Metric(key, value, message["time"], message["step"]) for key, value in message["metrics"].items()]
        client.log_batch(run, metrics=metrics, synchronous=True)
    for key, value in message.get("tags", {}).items():
        client.set_tag(run, key, value, synchronous=True)
    if "artifacts" in message:
        client.log_artifacts(run, message["artifacts"])


def _open(uri: str, database: str | None, experiment: str) -> tuple[MlflowClient, str]:
    if database is None:
        client = MlflowClient(uri)
        return client, _experiment_id(client, experiment, None)
    path = Path(database)
    with FileLock(f"{path}.lock", timeout=LOCK_SECONDS):  # two processes that create a database at once corrupt it
        if not path.exists():
            _create_database(uri, path)
        client = MlflowClient(uri)
        return client, _experiment_id(client, experiment, path.with_name(f"{path.stem}-artifacts").as_uri())


def _create_database(uri: str, path: Path) -> None:
    """Build it under another name: MLflow cannot open a database whose migrations were cut short."""
    for leftover in (".partial", ".partial-journal"):
        Path(f"{path}{leftover}").unlink(missing_ok=True)
    MlflowClient(f"{uri}.partial").search_experiments(max_results=1)
    Path(f"{path}.partial").replace(path)


def _experiment_id(client: MlflowClient, name: str, artifact_location: str | None) -> str:
    if (experiment := client.get_experiment_by_name(name)) is None:
        try:
            return client.create_experiment(name, artifact_location)
        except MlflowException:
            if (experiment := client.get_experiment_by_name(name)) is None:  # else another run has just made it
                raise
    return experiment.experiment_id


def main() -> None:
    try:
        with redirect_stdout(sys.stderr):  # MLflow prints links
            answer = write_run(map(json.loads, sys.stdin))
    except Exception as error:
        answer = {"error": (str(error) or repr(error))[:1000]}  # short enough for the pipe to hold
    print(json.dumps(answer), flush=True)
    os._exit(0)  # the solver is waiting, and unloading MLflow takes most of a second


if __name__ == "__main__":
    main()
