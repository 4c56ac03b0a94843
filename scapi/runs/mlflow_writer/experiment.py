"""Open a store, and find runs and scapi's experiment in it."""

from functools import cached_property
from pathlib import Path

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

LOCK_SECONDS = 150
EXPERIMENTS_AT_ONCE = 500


class Experiment:
    """Where new runs go. It is made when the first one needs it."""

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
        """In any experiment: a run may be resumed or uploaded from a shell that names another one."""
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
    """Build it under another name: MLflow cannot open a database whose migrations were cut short."""
    for leftover in (".partial", ".partial-journal"):
        Path(f"{path}{leftover}").unlink(missing_ok=True)
    MlflowClient(f"{uri}.partial").search_experiments(max_results=1)
    Path(f"{path}.partial").replace(path)
