"""The published tables that a problem file names: a consultant's assumptions, and a vendor's risk model."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from scapi.problem import risk_model_block
from scapi.problem.assumptions.block import BY_ASSET, FILE_KEY, PublishedTable
from scapi.problem.messages import BadKeyError, Routine, shown
from scapi.problem.values import distinct_names, keyed, to_name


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


def with_risk_model_read(document: dict[str, Any], folder: Path, note: Callable[[str], None]) -> dict[str, Any]:
    """A parsed problem file in which the files of market.covariance, if there are any, have become their numbers."""
    market = document.get("market")
    if not isinstance(market, Mapping) or not risk_model_block.is_risk_model(block := market.get("covariance")):
        return document
    if not isinstance(block, Mapping) or not any(map(risk_model_block.is_file, map(block.get, risk_model_block.PARTS))):
        return document
    from scapi.data.tables.risk_model.reading import read_block_files

    assets: tuple[str, ...] = ()
    if market.get("assets") is not None:
        assets = distinct_names(market["assets"], "market.assets")
    elif isinstance(market.get("excess_return"), Mapping):
        assets = tuple(market["excess_return"])
    block, reading = read_block_files(block, folder, assets)
    if reading:
        note(Routine(f"{risk_model_block.KEY}: {reading}"))
    return document | {"market": {**market, "covariance": block}}
