"""Log the solver's messages to MLflow in order, and keep them for as long as the store is out.

Any message may come again, after an outage or from a later process, so each adds only what its run lacks.
"""

from __future__ import annotations

import getpass
import json
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from http import HTTPStatus
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from mlflow.utils.mlflow_tags import MLFLOW_LOGGED_ARTIFACTS, MLFLOW_PARENT_RUN_ID, MLFLOW_RUN_NAME, MLFLOW_USER
from requests import RequestException

from scapi.outputs.tracking.writer.model import ModelColumns, log_policy

LOCK_SECONDS = 150
EXPERIMENTS_AT_ONCE = 500
ID_TAG = "scapi.id"

Message = dict[str, Any]


class Backlog:
    """The messages not yet logged. After an outage it pauses, so a run's end never waits for two failures in a row."""

    def __init__(self, store: Message, on_logged: Callable[[], None], is_orphan: Callable[[], bool]) -> None:
        self._experiment = Experiment(store["uri"], store["database"], store["experiment"])
        self._pause, self._on_logged, self._is_orphan = store["pause"], on_logged, is_orphan
        self._runs: dict[str, LoggedRun] = {}
        self._waiting: deque[Message] = deque()
        self._next_try = 0.0
        self._outage: str | None = None
        self._refusal: str | None = None
        self.add({"kind": "connect"})  # a new database is built while the solver starts

    def add(self, message: Message) -> None:
        self._waiting.append(message)
        self._drain()

    def finish(self) -> dict[str, Any]:
        """Log what can be logged, and return the writer's answer."""
        self._drain()
        if self._is_orphan() or not self._waiting:
            for run in self._runs.values():  # one that is still open has lost its solver
                run.abandon()
        pages = {key: run.page for key, run in self._runs.items() if run.is_open}
        return {"pages": pages, "error": self._refusal or (self._outage if self._waiting else None)}

    def _drain(self) -> None:
        # An orphan stops at once: its run may already have been resumed, with a writer of its own.
        while self._waiting and time.monotonic() >= self._next_try and not self._is_orphan():
            try:
                self._log(self._waiting[0])
            except Exception as error:
                reason = str(error) or repr(error)
                if _is_outage(error):
                    self._outage, self._next_try = _root_cause(error) or reason, time.monotonic() + self._pause
                    return
                self._refusal = self._refusal or reason  # it would be refused again, so go on with the rest
            self._waiting.popleft()
            self._on_logged()

    def _log(self, message: Message) -> None:
        self._experiment.connect()
        if message["kind"] == "open":
            parent = self._runs[message["parent"]] if message["parent"] else None
            self._runs.setdefault(message["id"], LoggedRun(self._experiment)).open(message, parent)
        elif message["kind"] != "connect":
            self._runs[message["id"]].log(message)


def _is_outage(error: Exception) -> bool:
    if isinstance(error, MlflowException):
        status = error.get_http_status_code()
    elif isinstance(error, RequestException):
        status = HTTPStatus.SERVICE_UNAVAILABLE if error.response is None else error.response.status_code
    else:
        return isinstance(error, TimeoutError)  # of the database's lock
    return status >= HTTPStatus.INTERNAL_SERVER_ERROR or status == HTTPStatus.TOO_MANY_REQUESTS


def _root_cause(error: BaseException) -> str | None:
    """The system's own words, such as "Connection refused", which MLflow and its libraries wrap in four layers."""
    while cause := error.__cause__ or error.__context__:
        error = cause
    return (error.strerror or str(error)) if isinstance(error, OSError) else None


class LoggedRun:
    """One MLflow run in the store, to which messages add what it lacks."""

    def __init__(self, experiment: Experiment) -> None:
        self.is_open = False
        self._experiment, self._client = experiment, experiment.connect()
        self._may_exist = False
        self._steps: dict[str, set[int]] = {}  # that the store has, of the iterates and of the banks
        self._steps_before: dict[float, int] = {}  # a fit's first trial, by the fit
        self._is_running = False

    @property
    def page(self) -> str:
        return f"#/experiments/{self._experiment_id}/runs/{self._id}"

    def open(self, message: Message, parent: LoggedRun | None) -> None:
        may_exist, self._may_exist = self._may_exist or not message["is_new"], True  # a try can lose only its answer
        earlier = self._experiment.find_run(ID_TAG, message["id"]) if may_exist else None
        run = earlier or self._new_run(message, parent)
        self._id, self._experiment_id = run.info.run_id, run.info.experiment_id
        self._is_running = message["is_live"]

        tags, known = message["tags"] | {ID_TAG: message["id"]}, run.data.params
        if parent:
            tags[MLFLOW_PARENT_RUN_ID] = parent._id
        if parent or not earlier:
            tags[MLFLOW_RUN_NAME] = message["name"]
        for key, value in message["params"].items() if earlier else ():
            if known.get(key, value) != value or f"resumed.{key}" in run.data.tags:  # a parameter cannot change
                tags[f"resumed.{key}"] = value
        params = [Param(key, value) for key, value in message["params"].items() if key not in known]
        self._client.log_batch(self._id, params=params, tags=_tags(tags), synchronous=True)
        if message["is_live"] and run.info.status != "RUNNING":
            self._client.update_run(self._id, "RUNNING")
        self.is_open = True

    def log(self, message: Message) -> None:
        handlers = {
            "iterate": self._log_iterate,
            "trial": self._log_trial,
            "totals": self._log_totals,
            "table": self._log_table,
            "withdraw": self._withdraw,
            "files": self._log_files,
            "model": self._log_model,
            "close": self._close,
        }
        handlers[message["kind"]](message)

    def abandon(self) -> None:
        if self._is_running:
            self._client.set_terminated(self._id, "KILLED")

    def _new_run(self, message: Message, parent: LoggedRun | None) -> Run:
        host = self._host(message["host"]) if message["host"] else None
        if host and ID_TAG not in host.data.tags:  # else an earlier run of the same script has filled it
            return host
        experiment = (parent and parent._experiment_id) or (host and host.info.experiment_id) or self._experiment.id
        tags = {ID_TAG: message["id"]}
        with suppress(KeyError, OSError):  # a container's user may have no name
            tags[MLFLOW_USER] = getpass.getuser()
        return self._client.create_run(experiment, message["time"], tags, message["name"])

    def _host(self, run_id: str) -> Run | None:
        try:
            return self._client.get_run(run_id)
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return None

    def _log_iterate(self, message: Message) -> None:
        key = next(iter(message["metrics"]))  # a batch is logged whole or not at all, so any one key tells
        if key not in self._steps:
            self._steps[key] = {metric.step for metric in self._client.get_metric_history(self._id, key)}
        if message["step"] not in self._steps[key]:
            self._client.log_batch(self._id, _metrics(message, message["metrics"]), synchronous=True)
            self._steps[key].add(message["step"])

    def _log_trial(self, message: Message) -> None:
        """Log a trial after those of the run's earlier fits, which MLflow cannot remove. Its first key is the fit."""
        key, fit = next(iter(message["metrics"].items()))
        if fit not in self._steps_before:
            earlier = (metric.step for metric in self._client.get_metric_history(self._id, key) if metric.value < fit)
            self._steps_before[fit] = max(earlier, default=0)
        self._log_iterate(message | {"step": self._steps_before[fit] + message["step"]})

    def _log_table(self, message: Message) -> None:
        """Log a table as MLflow's `log_table` does, except that repeating it appends no rows."""
        self._client.log_dict(self._id, message["content"], message["name"])
        listed, table = _tables_of(self._client.get_run(self._id)), {"path": message["name"], "type": "table"}
        if table not in listed:
            self._client.set_tag(self._id, MLFLOW_LOGGED_ARTIFACTS, json.dumps([*listed, table]), synchronous=True)

    def _withdraw(self, message: Message) -> None:
        """Remove tags and files that no longer hold. MLflow cannot remove a metric, so it gets NaN as its value."""
        run, prefixes, kept = self._client.get_run(self._id), tuple(message["prefixes"]), set(message["kept"])
        known = (key for key, value in run.data.metrics.items() if not math.isnan(value))
        if stale := {key: math.nan for key in known if key.startswith(prefixes) and key not in kept}:
            self._client.log_batch(self._id, _metrics(message, stale), synchronous=True)
        for key in set(message["tags"]) & set(run.data.tags):
            self._client.delete_tag(self._id, key)
        listed = _tables_of(run)
        if (left := [table for table in listed if table.get("path") not in message["files"]]) != listed:
            self._client.set_tag(self._id, MLFLOW_LOGGED_ARTIFACTS, json.dumps(left), synchronous=True)
        for name in {file.path for file in self._client.list_artifacts(self._id)} & set(message["files"]):
            get_artifact_repository(run.info.artifact_uri, self._client.tracking_uri).delete_artifacts(name)

    def _log_totals(self, message: Message) -> None:
        latest = self._client.get_run(self._id).data.metrics
        changed = {key: value for key, value in message["metrics"].items() if latest.get(key) != value}
        self._client.log_batch(self._id, _metrics(message, changed), tags=_tags(message["tags"]), synchronous=True)

    def _log_files(self, message: Message) -> None:
        for path in sorted(Path(message["folder"]).iterdir()):
            if path.is_file() and not path.name.startswith(".") and path.name not in message["but"]:
                with suppress(FileNotFoundError):  # a second assessment may remove a table of the first
                    self._client.log_artifact(self._id, str(path))

    def _log_model(self, message: Message) -> None:
        paths = [Path(message["folder"], name) for name in message["files"]]
        run = self._client.get_run(self._id)
        columns = ModelColumns(message["start"], message["assets"], message["spends"])
        log_policy(self._client, run, paths, columns, message["step"])

    def _close(self, message: Message) -> None:
        now, asked = self._client.get_run(self._id).info.status, message["status"]
        if now != asked and (now, asked) != ("FAILED", "KILLED"):  # a folder shows that its run stopped, but not why
            self._client.set_terminated(self._id, asked, message["time"])
        self._is_running = False


def _metrics(message: Message, values: dict[str, float]) -> list[Metric]:
    return [Metric(key, value, message["time"], message["step"]) for key, value in values.items()]


def _tables_of(run: Run) -> list[dict[str, str]]:
    """The tables that the UI lists for a run."""
    return list(json.loads(run.data.tags.get(MLFLOW_LOGGED_ARTIFACTS, "[]")))


def _tags(values: dict[str, str]) -> list[RunTag]:
    return [RunTag(key, value) for key, value in values.items()]


class Experiment:
    """The store, and scapi's experiment in it, which is made when the first new run needs it."""

    def __init__(self, uri: str, database: str | None, name: str) -> None:
        self._uri, self._database, self._name = uri, Path(database) if database else None, name
        self._client: MlflowClient | None = None

    def connect(self) -> MlflowClient:
        self._client = self._client or _connect(self._uri, self._database)
        return self._client

    @cached_property
    def id(self) -> str:
        client, database = self.connect(), self._database
        if (experiment := client.get_experiment_by_name(self._name)) is None:
            artifacts = database.with_name(f"{database.stem}-artifacts").as_uri() if database else None
            try:
                return client.create_experiment(self._name, artifacts)
            except MlflowException as error:
                if error.error_code != "RESOURCE_ALREADY_EXISTS":  # else another run has just made it
                    raise
                if (experiment := client.get_experiment_by_name(self._name)) is None:
                    raise
        return experiment.experiment_id

    def find_run(self, tag: str, value: str) -> Run | None:
        """The run with this tag, in any experiment: it may be resumed or uploaded from a shell that names another."""
        client, token = self.connect(), None
        while True:
            experiments = client.search_experiments(max_results=EXPERIMENTS_AT_ONCE, page_token=token)
            ids = [experiment.experiment_id for experiment in experiments]
            if ids and (runs := client.search_runs(ids, f"tags.`{tag}` = '{value}'", max_results=1)):
                return runs[0]
            if not (token := experiments.token):
                return None


def _connect(uri: str, database: Path | None) -> MlflowClient:
    if database is None:
        return MlflowClient(uri)
    with FileLock(f"{database}.lock", timeout=LOCK_SECONDS):  # two processes that create a database at once corrupt it
        if not database.exists():
            _create_database(uri, database)
        return MlflowClient(uri)


def _create_database(uri: str, path: Path) -> None:
    """Build a database under another name, then rename it: MLflow cannot open one whose migrations were cut short."""
    for leftover in (".partial", ".partial-journal"):
        Path(f"{path}{leftover}").unlink(missing_ok=True)
    MlflowClient(f"{uri}.partial").search_experiments(max_results=1)
    Path(f"{path}.partial").replace(path)
