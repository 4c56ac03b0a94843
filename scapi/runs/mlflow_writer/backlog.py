"""Log messages in order, and keep them for as long as the store is out."""

import time
from collections import deque
from collections.abc import Callable
from http import HTTPStatus
from typing import Any

from mlflow.exceptions import MlflowException
from requests import RequestException

from scapi.runs.mlflow_writer.experiment import Experiment
from scapi.runs.mlflow_writer.run import LoggedRun, Message


class Backlog:
    """After an outage it pauses before it tries again, so the end of a run never waits for two failures in a row."""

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
    """Such as "Connection refused", which MLflow and its HTTP libraries wrap in four layers of their own words."""
    while cause := error.__cause__ or error.__context__:
        error = cause
    return (error.strerror or str(error)) if isinstance(error, OSError) else None
