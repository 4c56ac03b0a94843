"""Which MLflow store this project logs to."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

EMBEDDED_DATABASE = Path(".scapi", "mlflow.db")
_SQLITE = "sqlite:///"


@dataclass(frozen=True)
class Store:
    """A tracking URI, and the folder in which MLflow's processes must run for it to hold."""

    uri: str
    folder: Path
    database: Path | None = None  # where the store is a SQLite file

    @classmethod
    def of_project(cls) -> Self:
        """MLFLOW_TRACKING_URI if it is set, else a SQLite file under the working directory."""
        uri = os.environ.get("MLFLOW_TRACKING_URI", "").strip()
        if uri and (not uri.startswith(_SQLITE) or "?" in uri):
            return cls(uri, Path.cwd())
        database = Path(uri.removeprefix(_SQLITE) or EMBEDDED_DATABASE).absolute()
        # SQLAlchemy and MLflow disagree on how these characters are escaped, so such a path stays out of the URI.
        spelled = database.name if re.search(r"[%?#]", str(database)) else database
        return cls(f"{_SQLITE}{spelled}", database.parent, database)

    @property
    def is_server(self) -> bool:
        return self.uri.startswith(("http://", "https://"))

    def link(self, page: str) -> str | None:
        """The address of a page of the UI, if the store is a server."""
        return f"{str(self).rstrip('/')}/{page}" if self.is_server else None

    def __str__(self) -> str:
        return os.path.relpath(self.database) if self.database else without_passwords(self.uri)


def experiment_name() -> str:
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or "scapi"


def mlflow_environment() -> dict[str, str]:
    """The environment of every MLflow process that scapi starts."""
    # With MLflow's own retries, a dead server blocks for four minutes.
    defaults = {
        "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
        "MLFLOW_HTTP_REQUEST_TIMEOUT": "6",
        "MLFLOW_HTTP_RESPECT_RETRY_AFTER_HEADER": "false",
        "MLFLOW_UV_AUTO_DETECT": "false",  # or the user's own project would be logged as the policy's environment
    }
    no_calls_home = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
    return {**defaults, **os.environ, **no_calls_home}


def without_passwords(text: str) -> str:
    return re.sub(r"://[^/\s]*@", "://", text)
