"""`scapi upload`"""

from pathlib import Path
from typing import Annotated

import typer

from scapi.runs.store import Store
from scapi.runs.text import printable


def upload(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR ...", help="Folders that `scapi run` wrote.")],
) -> None:
    """Log saved runs to MLflow, or complete those that it has in part. Repeating it changes nothing."""
    from scapi.runs import tracking

    store = Store.of_project()
    for folder, page in tracking.upload([folder.expanduser() for folder in folders], store).items():
        place = f"{str(store).rstrip('/')}/{page}" if store.is_server else f"{store}, run {page.rpartition('/')[2]}"
        print(printable(f"{folder}: {place}"))
