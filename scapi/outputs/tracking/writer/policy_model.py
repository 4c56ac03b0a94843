"""A scapi policy as an MLflow model. MLflow copies this file into the model, and runs it to load the model."""

import hashlib
import importlib.util
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import platformdirs
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel, PythonModelContext


class PolicyModel(PythonModel):
    """Predicts shares of wealth, a column an asset, from rows that hold the time in years and each factor.

    Where the investor spends, a last column has the yearly share of wealth to spend.
    """

    def load_context(self, context: PythonModelContext) -> None:
        installed = importlib.util.find_spec("scapi")
        if not (installed and installed.origin):  # a mere folder named scapi has no origin
            sys.path.append(str(_unpacked(Path(context.artifacts["sources"]))))
        from scapi import load_policy

        self.policy = load_policy(context.artifacts["run"])
        self.time_column = context.model_config["time_column"]
        self.spending_column = context.model_config.get("spending_column")

    def predict(
        self, context: PythonModelContext, model_input: pd.DataFrame, params: dict[str, Any] | None = None
    ) -> pd.DataFrame:
        times, states = model_input[self.time_column].to_numpy(), model_input[list(self.policy.factors)].to_numpy()
        predicted = pd.DataFrame(self.policy(times, states), model_input.index, list(self.policy.assets))
        if self.spending_column:
            predicted[self.spending_column] = self.policy.spending(times, states)
        return predicted


def _unpacked(archive: Path) -> Path:
    """The kernels' cache needs real files, and finds them again only at the same path."""
    kept = platformdirs.user_cache_path("scapi") / f"sources-{hashlib.sha256(archive.read_bytes()).hexdigest()[:16]}"
    if not kept.exists():
        with suppress(OSError):  # nowhere to write, or another process has just done it
            kept.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=kept.parent) as partial:
                shutil.unpack_archive(archive, Path(partial, "sources"), "zip")
                Path(partial, "sources").rename(kept)
    return kept if kept.exists() else archive  # Python imports from the archive too


set_model(PolicyModel())
