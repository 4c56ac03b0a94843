"""Correlations as a committee types them, and the valid matrix that they stand for."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.errors import InputError
from scapi.problem import covariances
from scapi.problem.messages import BadKeyError, counted, digits, shown
from scapi.problem.nearest import nearest_correlation
from scapi.problem.values import Axis, is_collection, is_null, to_finite, to_float

KEY = "assumptions.correlation"
_FORMS = "Write a full matrix, a triangle, or pairs by name, as in {stocks: {bonds: 0.2}}."
# The least eigenvalue that a repair aims for, and then settles for. One near 0 would be a portfolio with no risk.
_FLOORS = (1e-3, 1e-4, 1e-6)


def typed_pairs(value: Any, names: tuple[str, ...]) -> dict[tuple[str, str], Any]:
    """The entries of a matrix, a triangle or a mapping by name, unread. Rows with no names follow `names`."""
    if isinstance(value, Mapping):
        rows = {str(name): row for name, row in value.items() if not is_null(row)}
        if all(isinstance(row, Mapping) for row in rows.values()):
            return {(name, str(other)): entry for name, row in rows.items() for other, entry in row.items()}
        if any(isinstance(row, Mapping) for row in rows.values()):
            raise BadKeyError(KEY, f"has some rows by name and some by position. {_FORMS}")
        names, value = tuple(rows), list(rows.values())
    elif not is_collection(value):
        if len(names) != 2:
            raise BadKeyError(KEY, f"is {shown(value)}, but there are {counted(len(names), 'asset')}. {_FORMS}")
        value = [value]
    lists = [row if is_collection(row) else [row] for row in value]
    size, lengths = len(names), [len(row) for row in lists]
    if any(isinstance(row, Mapping) for row in lists):
        raise BadKeyError(KEY, f"is a list of mappings. Remove the dashes. {_FORMS}")
    shapes = (  # the lengths of the rows, the first row, and the first column of row 0 and how it moves on
        ([size] * size, 0, 0, 0),
        (list(range(1, size + 1)), 0, 0, 0),
        (list(range(size, 0, -1)), 0, 0, 1),
        (list(range(1, size)), 1, 0, 0),
        (list(range(size - 1, 0, -1)), 0, 1, 1),
    )
    for expected, top, left, slant in shapes:
        if lengths != expected:
            continue
        pairs = {
            (names[top + i], names[left + slant * i + j]): entry
            for i, row in enumerate(lists)
            for j, entry in enumerate(row)
        }
        # One asset short, a triangle with its diagonal has the shape of a triangle without.
        if len(lists) == size or not all(_is_one(row[0 if slant else -1]) for row in lists):
            return pairs
    raise BadKeyError(
        KEY,
        f"has {counted(len(lists), 'row')} of {shown(', '.join(map(str, lengths)))[1:-1]} numbers, which is no matrix "
        f"or triangle for the {Axis('asset', names).describe(range(size))}. {_FORMS}",
    )


def read_typed(value: Any, assets: Axis) -> tuple[Array, int]:
    """The entries as typed, with NaN for the others: (assets, assets). Also the most decimals that one was given."""
    entries, decimals = np.full((len(assets), len(assets)), np.nan), 0
    for (first, second), entry in typed_pairs(value, assets.names).items():
        at = assets.position(first, KEY), assets.position(second, KEY)
        try:
            entries[at] = np.nan if is_null(entry) else to_finite(entry)
        except InputError as error:
            raise BadKeyError(KEY, f"at {assets.describe(at)}: {error}") from None
        if isinstance(entry, str) and first != second:
            decimals = max(decimals, decimals_written(entry))
    return entries, decimals


def decimals_written(text: str) -> int:
    """The decimals of a number as it was written, in which 0.90 and 90% both have two."""
    fraction = re.search(r"[.,](\d+)", text)
    return (len(fraction[1]) if fraction else 0) + 2 * ("%" in text)


def mirrored(entries: Array, assets: Axis, rounding: float, key: str) -> Array:
    """Entries on either side of the diagonal as a symmetric matrix, with NaN for a pair that has none."""
    diagonal = np.diag(entries)
    if (bad := np.flatnonzero(np.abs(diagonal - 1) > 1e-6)).size:
        raise BadKeyError(
            key,
            f"the correlation of {assets.describe(bad[:1])} with itself is {digits(diagonal[bad[0]])}, and must be 1. "
            "Give correlations, not covariances, as 0.25 or 25%, and check that rows and columns are in one order.",
        )
    if len(outside := np.argwhere(np.abs(entries - np.diag(diagonal)) > 1)):
        found = f"{assets.describe(outside[0])} have a correlation of {digits(entries[tuple(outside[0])])}"
        raise BadKeyError(key, f"{found}, outside [-1, 1]. Write 25% as 0.25 or 25%.")
    if len(unequal := np.argwhere(np.abs(entries - entries.T) > min(2 * rounding, 0.01) + 1e-6)):
        i, j = unequal[0]
        raise BadKeyError(
            key,
            f"is not symmetric: {assets.describe([i, j])} have a correlation of {digits(entries[i, j])} in one place "
            f"and {digits(entries[j, i])} in the other. Make the two equal, or give only one.",
        )
    both = (np.where(np.isnan(entries), entries.T, entries) + np.where(np.isnan(entries.T), entries, entries.T)) / 2
    np.fill_diagonal(both, 1)
    return both


def valid_matrix(stated: Array, estimated: Array, assets: Axis, rounding: float, key: str) -> tuple[Array, str]:
    """A positive definite matrix of the stated correlations and, where they are NaN, the estimated ones.

    If the two do not fit together, the estimated ones give way. Only then do the stated ones move, each by no more
    than its rounding. Also returns a note of what moved, if anything did.
    """
    is_free = np.isnan(stated)
    given, identity = np.where(is_free, estimated, stated), np.eye(len(stated))
    if covariances.is_positive_definite(given - 2 * covariances.COLLINEAR * identity):
        return given, ""
    attempts = [(rounding, floor) for floor in _FLOORS]
    if is_free.any():
        roomy = min(np.linalg.eigvalsh(estimated)[0], 0.05)
        attempts = [(0.0, max(roomy, _FLOORS[0])), (0.0, _FLOORS[0]), (0.0, _FLOORS[1]), *attempts]
    for slack, floor in attempts:
        found = nearest_correlation(given, np.where(is_free, 2, slack) * (1 - identity), floor)
        if found is None:
            continue
        if not slack:
            what = "the stated correlations do not fit the market's others, so those were moved as little as possible"
        else:
            what = (
                "the correlations miss being a valid matrix only by their rounding, and were repaired: no stated one "
                f"moved by more than {rounding:g}"
            )
        i, j = divmod(int(np.abs(found - given).argmax()), len(given))
        largest = f"The largest change is for {assets.describe([i, j])}, from {given[i, j]:.4g} to {found[i, j]:.4g}."
        return found, f"{key}: {what}. {largest}"
    raise BadKeyError(key, _why_invalid(given, is_free, assets, rounding))


def _why_invalid(given: Array, is_free: np.ndarray, assets: Axis, rounding: float) -> str:
    whole = np.flatnonzero(~is_free.all(axis=1, where=~np.eye(len(given), dtype=bool)))  # with some stated pair
    part = given[np.ix_(whole, whole)]
    least = np.linalg.eigvalsh(part)[0]
    members = whole[covariances.degenerate_subset(part, min(least / 2, 0) + 2 * covariances.COLLINEAR)]
    who = assets.describe(members if len(members) else whole)
    if least > -covariances.COLLINEAR:
        return f"{who} are collinear: a portfolio of them has no risk. Remove one of them, or lower a correlation."
    return (
        f"these correlations are no correlation matrix: a portfolio of {who} would have a negative variance, and "
        f"rounding by up to {rounding:g} does not explain it. Check the signs and the order of their entries."
    )


def _is_one(entry: Any) -> bool:
    try:
        return to_float(entry) == 1
    except InputError:
        return False
