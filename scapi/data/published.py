"""The `file` of an `assumptions:` block: its path, and the keys that settle what its table leaves open."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from scapi.problem.assumptions.block import BY_ASSET, FILE_KEY, PublishedTable
from scapi.problem.messages import BadKeyError, shown
from scapi.problem.values import keyed, to_name


def with_table_read(document: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A parsed problem file in which assumptions.file, if there is one, has become its table."""
    block = document.get("assumptions")
    if not isinstance(block, Mapping) or (source := block.get("file")) is None or isinstance(source, PublishedTable):
        return document
    given = keyed(source, ("path", "sheet", *BY_ASSET, "encoding"), FILE_KEY) if isinstance(source, Mapping) else {}
    if not isinstance(path := given.pop("path", source), str):
        raise BadKeyError(
            FILE_KEY, f"is {shown(source)} with no path. Write table.csv, or {{path: table.xlsx, sheet: USD}}."
        )
    from scapi.data.tables import read_assumptions  # The readers are slow to import, so they wait for a file.

    choices = {key: to_name(value, f"{FILE_KEY}.{key}") for key, value in given.items()}
    return document | {"assumptions": {**block, "file": read_assumptions(folder / Path(path).expanduser(), **choices)}}
