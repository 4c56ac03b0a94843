"""Numbers, names, vectors and matrices, read from what a user writes or passes.

A file's scalars are text until one of these functions reads them. Vectors and matrices may be lists, arrays,
mappings or pandas objects, and whatever has labels is aligned by them.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.errors import InputError
from scapi.problem.limits import MAX_MAGNITUDE
from scapi.problem.messages import BadKeyError, at_key, counted, digits, joined, named, shown, suggestion

NULL_WORDS = frozenset({"", "~", "null", "Null", "NULL"})

_YAML_SPECIAL = re.compile(r"([+-]?)\.(inf|nan)", re.IGNORECASE)
_TYPOGRAPHIC = str.maketrans({"−": "-", "–": "-", "％": "%"})


def parse_number(text: str) -> float:
    """Read a finite number such as `0.05`, `5e-2` or `5%`."""
    return to_finite(text)


def to_finite(value: object) -> float:
    number = to_float(value)
    if not math.isfinite(number):
        raise InputError(f"{shown(value)} is not a finite number. Write one such as 0.05, 5e-2 or 5%.")
    return number


def to_float(value: object) -> float:
    """Read text or a number, which may be infinite or NaN. Booleans are not numbers."""
    try:
        if isinstance(value, str):
            return _text_to_float(value)
        if isinstance(value, Real | Decimal) and not isinstance(value, bool):
            return float(value)
        if getattr(value, "shape", None) == () and hasattr(value, "item"):
            return to_float(value.item())
    except (ValueError, ArithmeticError):
        pass
    if isinstance(value, str) and re.fullmatch(r"[+-]?[\d.]*,[\d.,]+\s*%?", value.strip()):
        raise InputError(f"{shown(value)} has a comma. Write decimals with a point, and thousands with no separator.")
    raise InputError(f"{shown(value)} is not a number. Write one such as 0.05, 5e-2 or 5%.")


def _text_to_float(text: str) -> float:
    text = text.translate(_TYPOGRAPHIC).strip()
    if special := _YAML_SPECIAL.fullmatch(text):
        return float(special[1] + special[2])
    if text.endswith("%"):
        # Shifting the decimal point makes 7% the very same float as 0.07, which division does not.
        return float(Decimal(text[:-1].strip()).scaleb(-2))
    return float(text)


def to_integer(value: object) -> int:
    """Read a whole number, also when it is written `1e4`."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, str) and re.fullmatch(r"[+-]?\d{1,40}", value.strip()):
        return int(value)  # A float would round a 63-bit seed.
    number = to_float(value)
    if not number.is_integer():
        raise InputError(f"{shown(value)} is not a whole number. Write one such as 512 or 1e4.")
    return int(number)


def number_within(value: object, key: str, limits: tuple[float, float], advice: str) -> float:
    with at_key(key):
        number = to_float(value)
    low, high = limits
    if not low <= number <= high:
        raise BadKeyError(key, f"must be between {low:g} and {high:g}, but is {digits(number)}. {advice}")
    return number


def keyed(value: Any, keys: Sequence[str], key: str) -> dict[str, Any]:
    """A small block as a dict, without its nulls, or an error if it has a key that is not among these."""
    if not isinstance(value, Mapping):
        raise BadKeyError(key, f"expected `key: value` pairs, but got {shown(value)}. The keys are {joined(keys)}.")
    for name in map(str, value):
        if name not in keys:
            raise BadKeyError(f"{key}.{name[:60]}", f"unknown key. {suggestion(name, keys, 'keys')}")
    return {str(name): item for name, item in value.items() if not is_null(item)}


def is_null(value: object) -> bool:
    return value is None or (isinstance(value, str) and value in NULL_WORDS)


def to_name(value: object, key: str) -> str:
    """Read a name, which is kept exactly as written. Labels from pandas may be integers or dates."""
    unfit = (
        value is None or isinstance(value, bool | list | dict | set) or (isinstance(value, float) and value != value)
    )
    if unfit or not str(value).strip():
        raise BadKeyError(key, f"{shown(value)} is not a name. Write some text, in quotes if it has punctuation.")
    return str(value)


def distinct_names(values: Any, key: str) -> tuple[str, ...]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise BadKeyError(key, f"expected a list of names, but got {shown(values)}. Write it as [first, second].")
    names = tuple(to_name(value, key) for value in values)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise BadKeyError(key, f"repeats the {named('name', repeated)}. Each name may appear once.")
    return names


@dataclass(frozen=True)
class Axis:
    """The assets or factors of a market, or the states or actions of a model, in order."""

    noun: str
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.names)

    @property
    def owner(self) -> str:
        return {"state": "model", "action": "model", "risk factor": "risk model"}.get(self.noun, "market")

    @property
    def infeasible(self) -> str:
        """The words with which a message says that the constraints cannot be met."""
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
        """The names at some positions, for a message: `assets 'a' and 'b'`."""
        return named(self.noun, (self.names[position] for position in positions))


def vector(value: Any, axis: Axis, key: str, default: Array | None = None, where: str = "") -> Array:
    """Read one number for each name of `axis`. Returns (len(axis),), read-only.

    `default` fills what is null or left out of a mapping. An entry may be infinite only if its default is.
    """
    if _is_pandas(value) and value.ndim == 2:
        if value.shape[1] != 1:
            raise BadKeyError(key, f"{where}has {value.shape[1]} columns. Give a Series, or a single column.")
        value = value.iloc[:, 0]
    entries = aligned(value, axis, key, "number", where, partial=default is not None)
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


def matrix(value: Any, rows: Axis, columns: Axis, key: str) -> Array:
    """Read a matrix row by row. One with a single row or column may be flat. Returns (len(rows), len(columns))."""
    if len(rows) == 1 < len(columns) and not any(map(is_collection, _entries(value))):
        value = [value]
    return read_only(
        [
            vector(row, columns, key, where=f"the row of {rows.describe([position])} ")
            for position, row in enumerate(aligned(value, rows, key, "row"))
        ]
    )


def as_given(value: Any, numbers: Array, axis: Axis) -> Array | dict[str, float]:
    """The numbers read from `value`, still by name if it was, so that they also fit a reordered market."""
    labels = row_labels(value, axis)
    if labels is None:
        return numbers
    return {name: float(numbers[axis.position(name, "")]) for name in map(str, labels)}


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


def _entries(value: Any) -> Any:
    if isinstance(value, Mapping):
        return list(value.values())
    if _is_pandas(value):
        return value.to_numpy() if value.ndim == 1 else [row for _, row in value.iterrows()]
    if not is_collection(value):
        return [value]
    return np.asarray(value) if hasattr(value, "ndim") else value


def aligned(value: Any, axis: Axis, key: str, entry: str, where: str = "", partial: bool = False) -> Any:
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


def _plain_numbers(entries: Any) -> Array | None:
    """Convert all entries at once, as a large covariance needs. None if one needs a closer look."""
    if isinstance(entries, np.ndarray) and entries.ndim == 1 and entries.dtype.kind in "fiu":
        return entries.astype(np.float64)
    if not set(map(type, entries)) <= {str, float, int, np.float64}:
        return None
    try:
        return np.fromiter(map(float, entries), np.float64, len(entries))
    except (ValueError, OverflowError):
        return None
