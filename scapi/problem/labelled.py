"""Vectors and matrices from lists, arrays, mappings and pandas objects. Whatever has labels is aligned by them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.errors import InputError
from scapi.problem.limits import MAX_MAGNITUDE
from scapi.problem.messages import BadKeyError, counted, digits, named, shown, suggestion
from scapi.problem.scalars import is_null, to_float, to_name


@dataclass(frozen=True)
class Axis:
    """The assets or factors of a market, or the states or actions of a model, in order."""

    noun: str
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.names)

    @property
    def owner(self) -> str:
        return "model" if self.noun in ("state", "action") else "market"

    @property
    def infeasible(self) -> str:
        return f"no {'portfolio' if self.owner == 'market' else 'action'} is feasible"

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def position(self, name: str, key: str) -> int:
        if name not in self._positions:
            advice = suggestion(name, self.names, f"{self.noun}s")
            raise BadKeyError(key, f"unknown {self.noun} {shown(name)}. {advice}")
        return self._positions[name]

    def describe(self, positions: Iterable[Any]) -> str:
        return named(self.noun, (self.names[position] for position in positions))


def read_only(values: Any) -> Array:
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


def is_collection(value: object) -> bool:
    if hasattr(value, "ndim"):
        return bool(value.ndim)
    return isinstance(value, Sequence | Mapping) and not isinstance(value, str | bytes)


def _is_pandas(value: object) -> bool:
    return hasattr(value, "iloc")


def distinct_names(values: Any, key: str) -> tuple[str, ...]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise BadKeyError(key, f"expected a list of names, but got {shown(values)}. Write it as [first, second].")
    names = tuple(to_name(value, key) for value in values)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise BadKeyError(key, f"repeats the {named('name', repeated)}. Each name may appear once.")
    return names


def row_labels(value: Any, axis: Axis | None = None) -> list[Any] | None:
    """The labels of a vector's entries or a matrix's rows, or None when they go by position."""
    if isinstance(value, Mapping):
        return list(value)
    if not _is_pandas(value):
        return None
    labels = list(value.index)
    # pandas counts 0, 1, 2, … when it has no labels. Those are labels only if they are the names.
    counts = labels == list(range(len(labels)))
    return None if counts and (axis is None or set(map(str, labels)) != set(axis.names)) else labels


def column_labels(value: Any) -> list[Any] | None:
    if _is_pandas(value):
        return row_labels(value.T) if value.ndim == 2 else None
    rows = _entries(value)
    return row_labels(rows[0]) if len(rows) else None


def _entries(value: Any) -> Any:
    if isinstance(value, Mapping):
        return list(value.values())
    if _is_pandas(value):
        return value.to_numpy() if value.ndim == 1 else [row for _, row in value.iterrows()]
    if not is_collection(value):
        return [value]
    return np.asarray(value) if hasattr(value, "ndim") else value


def _aligned(value: Any, axis: Axis, key: str, entry: str, where: str = "", partial: bool = False) -> Any:
    """The entries of `value` in the order of `axis`, with None for those that a partial mapping leaves out."""
    entries, labels = _entries(value), row_labels(value, axis)
    if labels is None:
        if len(entries) != len(axis):
            wanted = f"the {axis.owner} has {counted(len(axis), axis.noun)}"
            found = f"{where}has {counted(len(entries), entry)}, but {wanted}"
            fix = f"Give one for each of the {axis.describe(range(len(axis)))}." if len(axis) > 1 else "Give one."
            raise BadKeyError(key, f"{found}. {fix if len(axis) else 'Remove the key.'}")
        return entries
    found_at = {axis.position(name, key): at for at, name in enumerate(distinct_names(labels, key))}
    if not partial and (missing := [position for position in range(len(axis)) if position not in found_at]):
        raise BadKeyError(key, f"{where}has no {entry} for {axis.describe(missing)}. Give one for every {axis.noun}.")
    return [entries[found_at[position]] if position in found_at else None for position in range(len(axis))]


def vector(value: Any, axis: Axis, key: str, default: Array | None = None, where: str = "") -> Array:
    """Read one number for each name of `axis`. Returns (len(axis),), read-only.

    `default` fills what is null or left out of a mapping. An entry may be infinite only if its default is.
    """
    if _is_pandas(value) and value.ndim == 2:
        if value.shape[1] != 1:
            raise BadKeyError(key, f"{where}has {value.shape[1]} columns. Give a Series, or a single column.")
        value = value.iloc[:, 0]
    entries = _aligned(value, axis, key, "number", where, partial=default is not None)
    numbers = _plain_numbers(entries)
    if numbers is None:
        numbers = np.empty(len(axis))
        for position, entry in enumerate(entries):
            try:
                numbers[position] = default[position] if default is not None and is_null(entry) else to_float(entry)
            except InputError as error:
                raise BadKeyError(key, f"{where}at {axis.describe([position])}: {error}") from None
    usable = np.abs(numbers) <= MAX_MAGNITUDE
    if default is not None:
        usable |= np.isinf(numbers) & np.isinf(default)
    if not usable.all():
        bad = np.flatnonzero(~usable)
        found = "NaN" if np.isnan(numbers[bad[0]]) else digits(numbers[bad[0]])
        fix = f"Give a finite number, at most {MAX_MAGNITUDE:g} in size."
        if default is not None and np.isinf(default[bad[0]]):
            fix = "Give a number, or leave the entry out for no bound."
        raise BadKeyError(key, f"{where}has {found} at {axis.describe(bad[:1])}. {fix}")
    return read_only(numbers)


def _plain_numbers(entries: Any) -> Array | None:
    """The quick way, for the millions of entries of a large covariance. None if an entry needs a closer look."""
    if isinstance(entries, np.ndarray) and entries.ndim == 1 and entries.dtype.kind in "fiu":
        return entries.astype(np.float64)
    if not set(map(type, entries)) <= {str, float, int, np.float64}:
        return None
    try:
        return np.fromiter(map(float, entries), np.float64, len(entries))
    except (ValueError, OverflowError):
        return None


def matrix(value: Any, rows: Axis, columns: Axis, key: str) -> Array:
    """Read a matrix row by row. One with a single row or column may be flat. Returns (len(rows), len(columns))."""
    if len(rows) == 1 < len(columns) and not any(map(is_collection, _entries(value))):
        value = [value]
    return read_only(
        [
            vector(row, columns, key, where=f"the row of {rows.describe([position])} ")
            for position, row in enumerate(_aligned(value, rows, key, "row"))
        ]
    )


def as_given(value: Any, numbers: Array, axis: Axis) -> Array | dict[str, float]:
    """The numbers read from `value`, still by name if it was, so that they also fit a reordered market."""
    labels = row_labels(value, axis)
    if labels is None:
        return numbers
    return {name: float(numbers[axis.position(name, "")]) for name in map(str, labels)}
