"""`read_risk_model`: from a vendor's files to the block that a market takes, in yearly decimals and by name."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from scapi.data.tables.errors import TableError
from scapi.data.tables.risk_model.headed import HeadedTable
from scapi.data.tables.risk_model.layouts import read_covariance, read_exposures, read_specific
from scapi.data.tables.risk_model.units import Units, require_alike, units_of
from scapi.data.tables.table import Hints
from scapi.problem.messages import BadKeyError, joined, shown
from scapi.problem.risk_model_block import KEY, PARTS, given_parts, is_file, risk_factor_names
from scapi.problem.values import distinct_names, keyed, number_within, to_name

_OF_ANY_FILE = ("file", "sheet", "column", "decimal", "encoding")
_KEYS = {
    "exposures": (*_OF_ANY_FILE, "asset", "ignore", "blank"),
    "covariance": (*_OF_ANY_FILE, "unit", "periods_per_year"),
    "specific": (*_OF_ANY_FILE, "asset", "kind", "unit", "periods_per_year"),
}
_CHOICES = {
    "decimal": (".", ","),
    "blank": ("0",),
    "kind": ("volatility", "variance"),
    "unit": ("decimal", "percent", "percent squared"),
}


def read_risk_model(exposures: Any, covariance: Any, specific: Any, assets: Sequence[str] = ()) -> dict[str, Any]:
    """Read a risk model's files, to be the `covariance` of a `Market`.

    Each part is a path, a mapping with `file` and the keys that settle what the file leaves open, or numbers, which
    pass as they are. assets: those to take, by default all in the file of exposures.
    """
    block = {"exposures": exposures, "covariance": covariance, "specific": specific}
    return read_block_files(block, Path(), distinct_names(assets, "assets"))[0]


def read_block_files(block: Mapping[str, Any], folder: Path, assets: Sequence[str]) -> tuple[dict[str, Any], str]:
    """The block with a DataFrame or a Series for each file, and a note on how their numbers were read, if any were."""
    given = given_parts(block)
    sources = {part: _source(given[part], part) for part in PARTS if is_file(given[part])}
    read: dict[str, tuple[str, Units]] = {}
    said = []
    if keys := sources.get("covariance"):
        with _at("covariance"):
            found = read_covariance(_table(keys, folder), keys)
            units = units_of(found, keys, is_specific=False)
        given["covariance"], read["covariance"] = units.yearly_variances(found), (found.label, units)
        most = np.abs(given["covariance"].to_numpy().diagonal()).max() ** 0.5
        said.append(f"{found.label} was read as covariances, {units}: the riskiest factor's volatility is {most:.1%}.")
    if keys := sources.get("exposures"):
        with _at("exposures"):
            frame = read_exposures(_table(keys, folder), keys, assets, risk_factor_names(given) or ()).frame
        given["exposures"], assets = frame, assets or list(frame.index)
    if keys := sources.get("specific"):
        with _at("specific"):
            found = read_specific(_table(keys, folder), keys, assets)
            units = units_of(found, keys, is_specific=True)
        given["specific"], read["specific"] = units.yearly_variances(found).iloc[:, 0], (found.label, units)
        kind, median = "volatilities" if units.is_volatility else "variances", abs(given["specific"].median()) ** 0.5
        said.append(f"{found.label} was read as {kind}, {units}: the median specific volatility is {median:.1%}.")
    for part, (label, units) in read.items():
        for _, other in read.values():
            with _at(part):
                require_alike(label, units, other)
    return given, " ".join(said)


@contextmanager
def _at(part: str) -> Iterator[None]:
    try:
        yield
    except TableError as error:
        raise error.at(f"{KEY}.{part}") from None


def _source(value: Any, part: str) -> dict[str, Any]:
    """A file's keys, checked."""
    keys = keyed(value if isinstance(value, Mapping) else {"file": value}, _KEYS[part], f"{KEY}.{part}")
    for name, entry in keys.items():
        key = f"{KEY}.{part}.{name}"
        if name == "ignore":
            keys[name] = distinct_names([entry] if isinstance(entry, str) else entry, key)
        elif name == "periods_per_year":
            keys[name] = number_within(entry, key, (1, 366), "Write 252 for daily figures, or 12 for monthly ones.")
        else:
            keys[name] = to_name(entry, key)
        if name in _CHOICES and keys[name] not in _CHOICES[name]:
            choices = joined(map(shown, _CHOICES[name]), word="or")
            raise BadKeyError(key, f"{shown(entry)} is not a choice. Write {choices}.")
    return keys


def _table(keys: Mapping[str, Any], folder: Path) -> HeadedTable:
    sheet = int(keys["sheet"]) if re.fullmatch(r"[0-9]{1,2}", keys.get("sheet", "")) else keys.get("sheet")
    hints = Hints(sheet, decimal=keys.get("decimal"), encoding=keys.get("encoding"))
    return HeadedTable.of(folder / Path(keys["file"]).expanduser(), hints)
