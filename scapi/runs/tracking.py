"""Log a run to MLflow.

MLflow lives in a process of its own, mlflow_writer.py. Its slow import and its database are then off the solver's path,
it cannot touch the caller's MLflow state, and whatever befalls it costs one warning and never the result.
"""

from __future__ import annotations

import json
import logging
import os
import subprocess
import sys
import textwrap
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

from scapi import __version__
from scapi.iteration.records import Iterate, Observer, Result
from scapi.problem import Problem, dump_problem
from scapi.runs import files
from scapi.runs.store import Store, mlflow_environment, without_passwords
from scapi.runs.text import printable

__all__ = ["Store", "StudyTracker", "Tracker"]

FINISH_SECONDS = 120  # a last resort: a dead server is given up long before, by the timeouts of the requests
ABORT_SECONDS = 10
LONGEST_NAME = 250

logger = logging.getLogger("scapi")


class Tracker(Observer):
    """Enter it early, so that MLflow loads while Ray starts. The MLflow run exists from `start` on."""

    def __init__(self, problem: Problem, store: Store, study: StudyTracker | None = None) -> None:
        self.store = store
        self._study = study
        self.page: str | None = None  # of the run, below the UI's address; set on exit if everything was logged
        self._problem = problem
        self._writer: subprocess.Popen[bytes] | None = None
        self._sender = ThreadPoolExecutor(1)  # a full pipe must not hold up the loop
        self._artifacts: TemporaryDirectory[str] | None = None
        self._started = False
        self._failure: str | None = None

    def __enter__(self) -> Self:
        try:
            self.store.folder.mkdir(parents=True, exist_ok=True)
            self._writer = subprocess.Popen(
                [sys.executable, "-P", Path(__file__).with_name("mlflow_writer.py")],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                cwd=self.store.folder,
                env=mlflow_environment(),
                start_new_session=True,  # it outlives Ctrl-C, to mark the run as killed
            )
        except OSError as error:
            self._failure = str(error)
        database = str(self.store.database) if self.store.database else None
        self._send(uri=self.store.uri, database=database, experiment=os.getenv("MLFLOW_EXPERIMENT_NAME") or "scapi")
        return self

    def start(self, folder: Path | None, placement: dict[str, object], iterates: Iterable[Iterate] = ()) -> None:
        """Open the run. Keys are scapi's own words; the user's names appear only as values."""
        problem = self._problem
        params = {
            "problem": problem.name[:LONGEST_NAME],
            "assets": len(problem.market.assets),
            "factors": len(problem.market.factors),
            "investor.risk_aversion": problem.investor.risk_aversion,
            "investor.horizon": problem.investor.horizon,
            "investor.start": [float(value) for value in problem.start],
            **{f"solver.{key}": "auto" if value is None else value for key, value in problem.solver},
            **placement,
        }
        tags = {"scapi.version": __version__} | ({"scapi.folder": printable(str(folder.absolute()))} if folder else {})
        name = printable(problem.name)[:LONGEST_NAME]
        self._send(name=name, tags=tags, params={key: printable(str(value)) for key, value in params.items()})
        self._started = True
        for iterate in iterates:
            self.on_iterate(iterate)

    def on_iterate(self, iterate: Iterate) -> None:
        metrics = {key: float(value) for key, value in asdict(iterate).items() if key != "number"}
        self._send(step=int(iterate.number), metrics=metrics)

    def on_result(self, result: Result) -> None:
        totals = {"iterations": result.iterations, "path_steps": result.path_steps, "seconds": result.seconds}
        groups = {"certificate": asdict(result.certainty_equivalent), "myopic": asdict(result.myopic), "total": totals}
        metrics = {f"{group}.{key}": float(value) for group, values in groups.items() for key, value in values.items()}
        self._send(step=result.iterations, metrics=metrics, tags={"scapi.status": result.status})
        try:
            self._send(artifacts=self._stage_artifacts(result))
        except OSError as error:
            self._failure = str(error)

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        try:
            if self._writer and self._started:
                status = "FAILED" if error_type and issubclass(error_type, Exception) else "KILLED"
                self._send(status=status if error_type else "FINISHED")
                self._await_answer(self._writer, ABORT_SECONDS if error_type else FINISH_SECONDS)
        finally:
            self._close()
        if self._failure and not error_type:
            self.page = None
            logger.warning(
                "MLflow did not get all of this run, at %s: %s\n"
                "The result is unaffected. Check MLFLOW_TRACKING_URI, or pass --no-tracking.",
                self.store,
                textwrap.shorten(without_passwords(self._failure), 300),
            )

    def _stage_artifacts(self, result: Result) -> str:
        """A whole run folder, so that `load_policy` reads what is downloaded from MLflow."""
        self._artifacts = TemporaryDirectory(prefix="scapi-", ignore_cleanup_errors=True)
        contents = files.opening_files(self._problem.name, dump_problem(self._problem)) | files.result_files(result)
        for name, content in contents.items():
            Path(self._artifacts.name, name).write_bytes(content)
        return self._artifacts.name

    def _send(self, **message: Any) -> None:
        """Errors stay in the future that is dropped here. A writer that has gone explains itself in its answer."""
        if self._writer and (pipe := self._writer.stdin):
            line = json.dumps({"time": int(1000 * time.time()), **message}) + "\n"
            self._sender.submit(pipe.write, line.encode())
            self._sender.submit(pipe.flush)

    def _await_answer(self, writer: subprocess.Popen[bytes], seconds: float) -> None:
        assert writer.stdin
        assert writer.stdout
        self._sender.submit(writer.stdin.close)
        try:
            writer.wait(seconds)
            answer = json.loads(writer.stdout.read())
        except subprocess.TimeoutExpired:
            answer = {"error": f"no answer in {seconds:g} s"}
        except ValueError:
            answer = {"error": f"its process ended with status {writer.returncode}"}
        self.page, self._failure = answer.get("page"), self._failure or answer.get("error")

    def _close(self) -> None:
        if self._writer:
            self._writer.kill()
            self._sender.shutdown()
            with suppress(OSError), self._writer:  # closes the pipes
                self._writer.wait()
        if self._artifacts:
            self._artifacts.cleanup()


class StudyTracker:
    """The parent run of several seeds or settings."""

    def __init__(self, store: Store, name: str) -> None:
        self.store = store
        self.page: str | None = None
        self._name = name

    def __enter__(self) -> Self:
        return self

    def start(self, folder: Path, params: Mapping[str, object]) -> None:
        self._folder, self._params = folder, params

    def finish(self, metrics: Mapping[str, float]) -> None:
        self._metrics = metrics

    def __exit__(self, *_: object) -> None:
        self.page = None
