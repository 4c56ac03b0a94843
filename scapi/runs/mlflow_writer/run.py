"""Add to one MLflow run what it lacks. Any message may come again, after an outage or from a later process."""

import getpass
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from mlflow.entities import Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException
from mlflow.utils.mlflow_tags import MLFLOW_LOGGED_ARTIFACTS, MLFLOW_PARENT_RUN_ID, MLFLOW_RUN_NAME, MLFLOW_USER

from scapi.runs.mlflow_writer.experiment import Experiment
from scapi.runs.mlflow_writer.model import log_policy

ID_TAG = "scapi.id"

Message = dict[str, Any]


class LoggedRun:
    def __init__(self, experiment: Experiment) -> None:
        self.is_open = False
        self._experiment, self._client = experiment, experiment.connect()
        self._may_exist = False
        self._steps: dict[str, set[int]] = {}  # that the store has, of the iterates and of the banks
        self._is_running = False

    @property
    def page(self) -> str:
        return f"#/experiments/{self._experiment_id}/runs/{self._id}"

    def open(self, message: Message, parent: "LoggedRun | None") -> None:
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
            "totals": self._log_totals,
            "table": self._log_table,
            "files": self._log_files,
            "model": self._log_model,
            "close": self._close,
        }
        handlers[message["kind"]](message)

    def abandon(self) -> None:
        if self._is_running:
            self._client.set_terminated(self._id, "KILLED")

    def _new_run(self, message: Message, parent: "LoggedRun | None") -> Run:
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

    def _log_table(self, message: Message) -> None:
        """As `log_table` does, but that would append the rows a second time."""
        self._client.log_dict(self._id, message["content"], message["name"])
        listed = json.dumps([{"path": message["name"], "type": "table"}])
        self._client.set_tag(self._id, MLFLOW_LOGGED_ARTIFACTS, listed, synchronous=True)

    def _log_totals(self, message: Message) -> None:
        latest = self._client.get_run(self._id).data.metrics
        changed = {key: value for key, value in message["metrics"].items() if latest.get(key) != value}
        self._client.log_batch(self._id, _metrics(message, changed), tags=_tags(message["tags"]), synchronous=True)

    def _log_files(self, message: Message) -> None:
        for path in sorted(Path(message["folder"]).iterdir()):
            if path.is_file() and not path.name.startswith(".") and path.name not in message["but"]:
                self._client.log_artifact(self._id, str(path))

    def _log_model(self, message: Message) -> None:
        paths = [Path(message["folder"], name) for name in message["files"]]
        run = self._client.get_run(self._id)
        log_policy(self._client, run, paths, message["start"], message["assets"], message["step"])

    def _close(self, message: Message) -> None:
        now, asked = self._client.get_run(self._id).info.status, message["status"]
        if now != asked and (now, asked) != ("FAILED", "KILLED"):  # a folder shows that its run stopped, but not why
            self._client.set_terminated(self._id, asked, message["time"])
        self._is_running = False


def _metrics(message: Message, values: dict[str, float]) -> list[Metric]:
    return [Metric(key, value, message["time"], message["step"]) for key, value in values.items()]


def _tags(values: dict[str, str]) -> list[RunTag]:
    return [RunTag(key, value) for key, value in values.items()]
