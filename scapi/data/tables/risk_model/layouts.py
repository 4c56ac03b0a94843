"""The three parts of a risk model from their tables, which are wide or long. The numbers are as they were written."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from scapi.arrays import Array
from scapi.data.tables.errors import TableError, check_size
from scapi.data.tables.risk_model.headed import HeadedTable
from scapi.data.tables.words import ASSET, bare
from scapi.problem.limits import MAX_RISK_FACTORS
from scapi.problem.messages import joined, named, nearest, shown

_FACTOR = re.compile(r"(risk)?factor(name|id|code)?[12ab]?")
_SPECIFIC = re.compile(r"spec|idio|^s(risk|vol|var)")
_SPECIFIC_RISK = re.compile(r"spec(ific)?(risk|vol|var|$)")  # residual volatility may be a factor
_AROUND_A_NAME = re.compile(r"\x1b\[\d*m|<[^>]*>|&\w+;|[\n\t]")
_VALUE = re.compile(r"^value$|exposure|loading|cov")


class Part(NamedTuple):
    """The numbers of one part, and what its file says of their unit."""

    frame: pd.DataFrame
    label: str
    heading: str  # of the column of numbers, if there is only one
    has_percent_signs: bool


def read_exposures(table: HeadedTable, keys: Mapping[str, Any], assets: Sequence[str], factors: Sequence[str]) -> Part:
    """Assets by risk factors. `assets` and `factors` are those that are wanted, or empty if they are not yet known."""
    table = table.without(table.column(heading, "ignore") for heading in keys.get("ignore", ()))
    table = _without_row_numbers(table, assets)
    factor = _factor_column(table, factors)
    if factor is not None and assets and set(assets) <= set(table.headings.values()):  # the assets go across
        columns = {heading: column for column, heading in table.headings.items()}
        names = _distinct(table, factor)
        values, signs = _filled(table, [columns[asset] for asset in assets], keys)
        frame, is_long = pd.DataFrame(values.T, list(assets), names), False
    else:
        asset = _asset_column(table.without([] if factor is None else [factor]), keys, assets)
        if factor is not None:
            _refuse_stray_rows(table, asset, factor, assets)
        table, is_long = _of_assets(table, asset, assets), factor is not None
        frame, signs = _wide(table, asset, keys, factors) if factor is None else _long(table, asset, factor, keys)
    if factors and (unknown := [name for name in frame.columns if name not in set(factors)]):
        match = nearest(unknown[0], factors)
        fix = f"Is {shown(unknown[0])} its {shown(match)}? Spell them alike" if match else "Add what it lacks"
        found = f"{table.label} has the {named('factor', unknown)}, which the covariance has not. {fix}."
        raise TableError(found) if is_long else TableError(found, "ignore", "a list of the columns that are no factors")
    if not is_long and (missing := [name for name in factors if name not in frame.columns]):
        raise TableError(f"{table.label} has no exposures to the {named('factor', missing)}. Add them, even if 0.")
    frame = frame.reindex(columns=list(factors) or None, fill_value=0.0).fillna(0.0)
    return Part(frame, table.label, "", signs)


def read_covariance(table: HeadedTable, keys: Mapping[str, Any]) -> Part:
    """Risk factors by risk factors, from a matrix, a triangle, or a list of pairs."""
    table = _without_row_numbers(table, ())
    labels = [column for column in table.headings if not table.has_numbers(column)] or list(table.headings)[:1]
    headings = set(table.headings.values())
    side = max(labels, key=lambda column: len(headings & set(table.names(column))))
    if headings & set(table.names(side)) or len(labels) == 1:
        names, columns = _distinct(table, side), _headed(table, table.without([side]).headings, set(table.names(side)))
        values, signs = table.numbers(columns)
        frame, heading = pd.DataFrame(values, names, [table.headings[column] for column in columns]), ""
        if lone := [name for name in dict.fromkeys([*names, *frame.columns]) if (name in names) != (name in frame)]:
            raise TableError(f"{table.label} has {named('factor', lone)} as a row or a column only. Give both.")
    else:
        # Beside a column of the model's name, say, the two of the pair are those that name the most.
        first, second = sorted(labels, key=lambda column: -len(set(table.names(column))))[:2]
        frame, signs = _long(table, first, second, keys)
        names = list(dict.fromkeys([*frame.index, *frame.columns]))
        heading = table.title(_value_column(table.without(labels), keys, _VALUE))
    check_size(table.label, len(names), MAX_RISK_FACTORS, "risk factors")
    frame = frame.reindex(index=names, columns=names)
    frame = frame.where(frame.notna(), frame.T)
    if len(blanks := np.argwhere(frame.isna().to_numpy())):
        pair = named("factor", dict.fromkeys(names[at] for at in blanks[0]))
        raise TableError(f"{table.label} has no covariance for the {pair}. Give every pair once, even if it is 0.")
    return Part(frame, table.label, heading or table.headings[side], signs)


def read_specific(table: HeadedTable, keys: Mapping[str, Any], assets: Sequence[str]) -> Part:
    """Assets by one column."""
    table = _without_row_numbers(table, assets)
    asset = _asset_column(table, keys, assets)
    column = _value_column(table.without([asset]), keys, _SPECIFIC)
    table = _of_assets(table, asset, assets)
    names, (values, signs) = _distinct(table, asset), _filled(table, [column], {})
    return Part(pd.DataFrame(values, names), table.label, table.title(column), signs)


def _without_row_numbers(table: HeadedTable, assets: Sequence[str]) -> HeadedTable:
    """Without a first column that has no heading and only counts the rows, as pandas writes one."""
    first = next(iter(table.headings))
    if table.headings[first] or len(table.headings) < 3 or set(assets) & set(names := table.names(first)):
        return table
    counts = any(names == [str(row + start) for row in range(len(names))] for start in (0, 1))
    return table.without([first]) if counts else table


def _factor_column(table: HeadedTable, factors: Sequence[str]) -> int | None:
    """The column that names a factor in each row. A wide table has none, though it may name each asset's industry."""
    known = set(factors)
    if known & set(table.headings.values()):
        return None
    texts = [column for column in table.headings if not table.has_numbers(column)]
    found = [column for column in texts if known & set(table.names(column))]
    return next(iter(found or [column for column in texts if _FACTOR.fullmatch(bare(table.headings[column]))]), None)


def _asset_column(table: HeadedTable, keys: Mapping[str, Any], assets: Sequence[str]) -> int:
    """The column of names: that with the most of the market's, or else the first. It must have them all."""
    first, wanted = next(iter(table.headings)), set(assets)
    candidates = [
        column
        for column, heading in table.headings.items()
        if column == first or bare(heading) in ASSET or not table.has_numbers(column)
    ]
    if table.headings[first] and bare(table.headings[first]) not in ASSET and table.has_numbers(first):
        candidates = [*candidates[1:], first]
    if "asset" in keys:
        candidates = [table.column(keys["asset"], "asset")]
    column = max(candidates, key=lambda column: len(wanted.intersection(table.names(column))))
    names = set(table.names(column))
    if missing := [asset for asset in assets if asset not in names]:
        match = nearest(missing[0], names - wanted)
        fix = f"Is {shown(missing[0])} its {shown(match)}? Spell them alike." if match else "Add it, or drop the asset."
        raise TableError(f"{table.label} has no row for {named('asset', missing)}. {fix}")
    return column


def _of_assets(table: HeadedTable, column: int, assets: Sequence[str]) -> HeadedTable:
    """Only the rows of these assets, so that a fault in another's does no harm."""
    wanted = set(assets)
    return table.among(np.array([name in wanted for name in table.names(column)])) if wanted else table


def _refuse_stray_rows(table: HeadedTable, asset: int, factor: int, assets: Sequence[str]) -> None:
    """Refuse a row that seems to be a wanted asset's under another spelling: in a long table it would pass for a 0."""
    names, held = _names(table, asset), defaultdict(set)
    for name, own in zip(names, table.names(factor), strict=True):
        held[name].add(own)
    wanted, spelled = set(assets), {bare(name): name for name in assets}
    for name in [name for name in held if name not in wanted]:
        alike = (spelled.get(bare(piece)) for piece in (name, *_AROUND_A_NAME.split(name)))
        # Two assets with similar names share some factor.
        if match := next((match for match in alike if match and held[match].isdisjoint(held[name])), None):
            raise TableError(f"{table.place(names.index(name), asset)} seems to mean {shown(match)}. Spell them alike.")


def _value_column(table: HeadedTable, keys: Mapping[str, Any], usual: re.Pattern[str]) -> int:
    if "column" in keys:
        return table.column(keys["column"], "column")
    columns = [at for at, heading in table.headings.items() if table.has_numbers(at) and bare(heading) not in ASSET]
    likely = columns if len(columns) == 1 else [at for at in columns if usual.search(bare(table.headings[at]))]
    if len(likely) != 1:
        found = f"{table.label} has {'several columns' if columns else 'no column'} of numbers."
        raise TableError(found, "column", table.choices(likely or columns or table.headings))
    return likely[0]


def _wide(table: HeadedTable, asset: int, keys: Mapping[str, Any], factors: Sequence[str]) -> tuple[pd.DataFrame, bool]:
    """A row of exposures for each asset. Its other names and its specific risk may stand beside them."""
    known = set(factors)
    others = [at for at, name in table.headings.items() if bare(name) in ASSET or _SPECIFIC_RISK.match(bare(name))]
    columns = _headed(
        table, table.without([asset, *(at for at in others if table.headings[at] not in known)]).headings, known
    )
    values, signs = _filled(table, columns, keys)
    return pd.DataFrame(values, _distinct(table, asset), [table.headings[column] for column in columns]), signs


def _long(table: HeadedTable, down: int, across: int, keys: Mapping[str, Any]) -> tuple[pd.DataFrame, bool]:
    """A list of (name, name, number) as a table, with NaN for the pairs that it leaves out."""
    values, signs = _filled(table, [_value_column(table.without([down, across]), keys, _VALUE)], keys)
    (rows, row_names), (columns, column_names) = (pd.factorize(pd.Series(_names(table, at))) for at in (down, across))
    check_size(table.label, len(column_names), MAX_RISK_FACTORS, "risk factors")
    if (repeated := pd.Series(rows * len(column_names) + columns).duplicated().to_numpy()).any():
        row = int(repeated.argmax())
        raise TableError(f"{table.place(row, across)} comes a second time for {shown(row_names[rows[row]])}. Keep one.")
    entries = np.full((len(row_names), len(column_names)), np.nan)
    entries[rows, columns] = values[:, 0]
    return pd.DataFrame(entries, row_names, column_names), signs


def _headed(table: HeadedTable, headings: Mapping[int, str], factors: set[str]) -> list[int]:
    """Those of the columns that are factors' or hold numbers, each of which must have a heading of its own."""
    columns = [column for column, heading in headings.items() if heading in factors or table.has_numbers(column)]
    names = [headings[column] for column in columns]
    if not columns or "" in names:
        raise TableError(f"{table.label} needs a factor's name over each column of numbers. Check its headings.")
    if len(set(names)) < len(names):
        repeated = pd.Index(names)[pd.Index(names).duplicated()]
        raise TableError(f"{table.label} has two columns for {joined(map(shown, repeated))}. Keep one.")
    return columns


def _filled(table: HeadedTable, columns: list[int], keys: Mapping[str, Any]) -> tuple[Array, bool]:
    """The numbers of some columns, of which none may be missing."""
    values, signs = table.numbers(columns)
    is_blank = np.column_stack([table.is_blank(column) for column in columns])
    if "blank" in keys:
        values[is_blank] = 0
    if len(missing := np.argwhere(np.isnan(values))):
        row, at = missing[0]
        reason = f"{table.place(row, columns[at])} has no number. Fill it in."
        may_be_zero = is_blank[row, at] and len(columns) > 1
        raise TableError(reason, "blank", "0 if an empty cell means that") if may_be_zero else TableError(reason)
    return values, signs


def _names(table: HeadedTable, column: int) -> list[str]:
    if "" in (names := table.names(column)):
        raise TableError(f"{table.place(names.index(''), column)} has no name. Fill it in, or remove the row.")
    return names


def _distinct(table: HeadedTable, column: int) -> list[str]:
    if (repeated := pd.Index(names := _names(table, column)).duplicated()).any():
        raise TableError(f"{table.place(int(repeated.argmax()), column)} comes a second time. Keep one row for it.")
    return names
