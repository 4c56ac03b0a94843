"""Bring a store up to date with folders, whatever it already has of them."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from scapi.errors import InputError, ScapiError
from scapi.runs import files, loading
from scapi.runs.claims import Claim
from scapi.runs.store import Store
from scapi.runs.tracking.connection import Connection
from scapi.runs.tracking.saved import SavedRun, SavedStudy


def upload(folders: Iterable[Path], store: Store) -> dict[Path, str]:
    """Returns each run's or study's page, below the UI's address. Nothing is sent unless every folder is sound."""
    with ExitStack() as locks:
        saved = [_read(folder, locks) for folder in {folder.resolve(): folder for folder in folders}.values()]
        with Connection(store) as connection:
            entries = {each.folder: each.log(connection) for each in saved}
    if connection.failure:
        raise ScapiError(
            f"MLflow did not get everything, at {store}: {connection.failure}\n"
            "Check MLFLOW_TRACKING_URI, then run this command again: it sends only what is missing."
        )
    return {folder: connection.pages[entry.id] for folder, entry in entries.items()}


def _read(folder: Path, locks: ExitStack) -> SavedRun | SavedStudy:
    manifest = files.STUDY if (folder / files.STUDY).exists() else files.MANIFEST
    loading.read_manifest(folder, manifest)
    try:
        locks.enter_context(Claim(folder, manifest, None).locked())  # two writers would log an iterate twice
    except InputError:
        raise
    except ScapiError:
        pass  # the folder cannot be written, so no run is going in it
    return SavedStudy.read(folder) if manifest == files.STUDY else SavedRun.read(folder, {})
