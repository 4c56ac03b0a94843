"""Reading the `assumptions:` block, in which what is typed stands over the table of its `file`."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from scapi.arrays import Array
from scapi.errors import InputError
from scapi.problem import limits, values
from scapi.problem.assumptions import correlations
from scapi.problem.messages import (
    BadKeyError,
    Routine,
    at_key,
    counted,
    digits,
    joined,
    named,
    nearest,
    shown,
    suggestion,
)
from scapi.problem.nearest import decimals_of
from scapi.problem.schema import AssumptionsBlock, read_block
from scapi.problem.values import Axis

KEY, FILE_KEY = "assumptions", "assumptions.file"
BY_ASSET = ("expected_return", "compound_return", "volatility")


class PublishedTable(NamedTuple):
    """The figures of a consultant's table, in decimals, with an entry for each of its rows. NaN is a blank.

    It is made of plain tuples, so that a block that holds it can be hashed as JSON.
    """

    label: str
    reading: str  # for the user: which columns were taken, and in what unit
    caution: str  # what may have been misread, to follow `reading`; usually empty
    names: tuple[str, ...]
    cash_rows: tuple[str, ...]
    inflation_rows: tuple[str, ...]
    expected_return: tuple[float, ...]
    compound_return: tuple[float, ...]
    volatility: tuple[float, ...]
    correlation: tuple[tuple[float, ...], ...] | None
    decimals: int  # of the correlations, as they were written


@dataclass(eq=False)
class Assumptions:
    """The block's figures as they were stated, by asset. NaN and None leave the market's own."""

    assets: Axis
    expected_return: Array  # (assets,)
    compound_return: Array  # (assets,); NaN wherever there is an expected return
    volatility: Array  # (assets,)
    correlation: Array  # (assets, assets), symmetric; empty over a risk model, which takes none
    correlation_key: str = correlations.KEY  # where they were given
    rounding: float = 0.0  # half of their last digit
    cash: float | None = None
    inflation: float | None = None
    over: float | None = None
    predictability: float = 1.0
    notes: dict[str, str] = field(default_factory=dict)  # for the user, by topic


def plain_block(block: Any) -> dict[str, Any]:
    """A copy of the block without its nulls, in which arrays and pandas objects are lists and dicts."""
    given = read_block(AssumptionsBlock, block, KEY)
    return {key: _plain(value, f"{KEY}.{key}") for key, value in given if value is not None}


def read_assumptions(block: Any, names: tuple[str, ...] | None, *, over_risk_model: bool = False) -> Assumptions:
    """Check the block against a market's assets. With None it stands alone, and must be a whole market."""
    given = plain_block(block)
    if "expected_return" in given and "compound_return" in given:
        raise BadKeyError(
            KEY,
            "has both kinds of expected return: expected_return, which is arithmetic, and compound_return. "
            "Keep one, and remove the other or set it to null.",
        )
    table = given.get("file")
    if table is not None and not isinstance(table, PublishedTable):
        raise BadKeyError(FILE_KEY, "in Python, give what scapi.data.tables.read_assumptions(path) returns.")
    assets = Axis("asset", _own_names(given, table) if names is None else names)
    if over_risk_model:
        _refuse_correlations(given, table)
    blank = np.full((3 if over_risk_model else 3 + len(assets), len(assets)), np.nan)
    found = Assumptions(assets, blank[0], blank[1], blank[2], blank[3:])
    published = _take_table(found, table, given, names is None) if table else None
    _take_typed(found, given)
    if not over_risk_model:
        _take_correlations(found, given, published, table.decimals if table else 0)
    if table and table.correlation is not None:
        listed = np.array([row is not None for row in _rows_of(table, assets)])
        _require_pairs(found, np.outer(listed, listed), f"{table.label} has", "Fill it in, or type it under")
    if names is None:
        _require_whole(found, table)
    return found


def labels_in(given: Mapping[str, Any]) -> tuple[str, ...] | None:
    """The assets that a block names, in the order in which it first does."""
    labels = [name for key in BY_ASSET if isinstance(given.get(key), Mapping) for name in given[key]]
    if not labels and isinstance(rows := given.get("correlation"), Mapping):
        labels = [*rows, *(name for row in rows.values() if isinstance(row, Mapping) for name in row)]
    return tuple(dict.fromkeys(map(str, labels))) or None


def _refuse_correlations(given: Mapping[str, Any], table: PublishedTable | None) -> None:
    why = "a risk model's correlations follow from its factors, and cannot be stated"
    if "correlation" in given:
        raise BadKeyError(correlations.KEY, f"{why}. Remove this key, or change the model's own covariance.")
    if table and table.correlation is not None:
        raise BadKeyError(FILE_KEY, f"{table.label} has correlations, but {why}. Give a table without them.")


def _plain(value: Any, key: str) -> Any:
    if hasattr(value, "iloc"):
        if value.ndim == 2 and value.shape[1] == 1 and key != correlations.KEY:
            value = value.iloc[:, 0]
        entries = list(value) if value.ndim == 1 else [row for _, row in value.iterrows()]
        labels = values.row_labels(value)
        value = entries if labels is None else dict(zip(values.distinct_names(labels, key), entries, strict=True))
    if isinstance(value, Mapping):
        return {str(name): _plain(entry, key) for name, entry in value.items()}
    if values.is_collection(value) and not isinstance(value, PublishedTable):
        return [_plain(entry, key) for entry in value]
    # NaN is how pandas and NumPy leave a triangle's other half blank. Elsewhere it is a fault.
    return None if key == correlations.KEY and isinstance(value, float) and np.isnan(value) else value


def _own_names(given: Mapping[str, Any], table: PublishedTable | None) -> tuple[str, ...]:
    """The assets of a block that stands alone."""
    returns = next((key for key in BY_ASSET[:2] if key in given), None)
    if table:
        names = tuple(name for name in table.names if name not in table.cash_rows + table.inflation_rows)
    elif returns is None:
        raise BadKeyError(
            KEY,
            "has no expected returns, and there is no `market:` or `data:` to take them from. Alone it needs cash, "
            "expected_return or compound_return, volatility and correlation, or a `file` that has them.",
        )
    else:
        count = len(given[returns]) if values.is_collection(given[returns]) else 1
        names = labels_in({returns: given[returns]}) or labels_in(given) or ()
        names = values.distinct_names(names or [f"asset_{number + 1}" for number in range(count)], f"{KEY}.{returns}")
        _refuse_stray_name(given, returns, names)
    if not 0 < len(names) <= limits.MAX_ASSETS:
        raise BadKeyError(KEY, f"has {counted(len(names), 'asset')} beside cash. Give 1 to {limits.MAX_ASSETS:,}.")
    return names


def _refuse_stray_name(given: Mapping[str, Any], returns: str, names: tuple[str, ...]) -> None:
    """Refuse a name that only the returns have. It would make a new asset, and is more likely a slip."""
    if not isinstance(given[returns], Mapping):
        return
    volatility = given.get("volatility")
    known = names[: len(volatility)] if isinstance(volatility, list) else labels_in({"volatility": volatility}) or ()
    paired = labels_in({"correlation": given.get("correlation")}) or ()
    strays = [name for name in names if name not in known + paired]
    if isinstance(volatility, list):  # a short list is the likelier fault, unless two names are alike
        strays = [name for name in strays if nearest(name, known)]
    if known and strays and set(known) <= set(names):
        raise BadKeyError(
            f"{KEY}.{returns}.{strays[0][:60]}",
            f"{shown(strays[0])} has a return, but no volatility. {suggestion(strays[0], known, 'other assets')} "
            "For a new asset, give its volatility and correlations too.",
        )


def _rows_of(table: PublishedTable, assets: Axis) -> list[int | None]:
    """Each asset's row: that of its very name, or else of its name in another letter case, spacing or punctuation."""

    def loosely(name: str) -> str:
        return re.sub(r"[\s._'’-]", "", unicodedata.normalize("NFKC", name).casefold())

    similar: dict[str, list[int]] = {}
    wanted, row_of, taken = set(assets.names), {name: row for row, name in enumerate(table.names)}, set()
    for row, name in enumerate(table.names):
        if name not in wanted:
            similar.setdefault(loosely(name), []).append(row)
    rows: list[int | None] = []
    for name in assets.names:
        matches = [row_of[name]] if name in row_of else similar.get(loosely(name), [])
        if len(matches) > 1 or (matches and matches[0] in taken):
            which = named("row", (table.names[row] for row in matches))
            raise BadKeyError(
                FILE_KEY, f"{table.label}: asset {shown(name)} does not match {which} alone. Spell the names alike."
            )
        rows.append(matches[0] if matches else None)
        taken.update(matches)
    return rows


def _take_table(found: Assumptions, table: PublishedTable, given: Mapping[str, Any], is_alone: bool) -> Array | None:
    """Fill in the table's figures, and return its correlations, unchecked: (assets, assets)."""
    assets, rows = found.assets, _rows_of(table, found.assets)
    at, taken = [i for i, row in enumerate(rows) if row is not None], [row for row in rows if row is not None]
    if not taken:
        raise BadKeyError(
            FILE_KEY,
            f"{table.label} has none of the {assets.describe(range(len(assets)))}. Its rows are "
            f"{joined(map(shown, table.names))}. Spell the names alike.",
        )
    for key in BY_ASSET:
        getattr(found, key)[at] = np.array(getattr(table, key))[taken]
    found.compound_return[~np.isnan(found.expected_return)] = np.nan

    unused = sorted(set(range(len(table.names))) - set(taken))
    said, others = [table.reading + table.caution], [table.names[row] for row in unused]
    cash_rows = [] if "cash" in given else [name for name in table.cash_rows if name in others]
    if len(cash_rows) > 1:
        raise BadKeyError(FILE_KEY, f"{table.label} has the {named('cash row', cash_rows)}. Set assumptions.cash.")
    for name in cash_rows:
        if (rate := _rate_in(table, name)) is not None:
            found.cash = rate
            others.remove(name)
            said.append(f"Cash earns the {found.cash:.2%} of row {shown(name)}, without risk.")
    for name in [name for name in table.inflation_rows if name in others and "inflation" not in given]:
        if (rate := _rate_in(table, name)) is not None:
            others.remove(name)
            said.append(
                f"Row {shown(name)} is not used: to measure wealth against it, set {KEY}.inflation to {100 * rate:g}%."
            )
    if not np.isnan(table.expected_return).all() and (lone := np.flatnonzero(~np.isnan(found.compound_return))).size:
        said.append(f"The compound return was taken for {assets.describe(lone)}, for want of an arithmetic one.")
    if others:
        why = "not assets" if is_alone else "not in the market"
        said.append(f"Left out, as {why}: {joined(map(shown, others))}.")
    routine = len(said)
    if absent := [i for i, row in enumerate(rows) if row is None]:
        said.append(f"It has no row for {assets.describe(absent)}, whose figures stay unless you type them.")
    stated = np.array([np.fmax(found.expected_return, found.compound_return), found.volatility])[:, at]
    if not is_alone and (gaps := np.isnan(stated[~np.isnan(stated).all(axis=1)]).any(axis=0)).any():
        said.append(f"It has a blank for {assets.describe(np.array(at)[gaps])}, where the market's figure stays.")
    note = f"{FILE_KEY}: {' '.join(said)}"
    found.notes["file"] = note if table.caution or len(said) > routine else Routine(note)
    if table.correlation is None:
        return None
    entries = np.full_like(found.correlation, np.nan)
    entries[np.ix_(at, at)] = np.array(table.correlation)[np.ix_(taken, taken)]
    return entries


def _rate_in(table: PublishedTable, name: str) -> float | None:
    """The return in a row that is taken to have no risk, so that either kind will do."""
    row = table.names.index(name)
    return next((rate for rate in (table.expected_return[row], table.compound_return[row]) if not np.isnan(rate)), None)


def _take_typed(found: Assumptions, given: Mapping[str, Any]) -> None:
    assets = found.assets
    for key in (key for key in BY_ASSET if key in given):
        for position, entry in enumerate(values.aligned(given[key], assets, f"{KEY}.{key}", "number", partial=True)):
            if values.is_null(entry):
                continue
            if key != "volatility":
                found.expected_return[position] = found.compound_return[position] = np.nan
            getattr(found, key)[position] = _figure(entry, key, assets.names[position])
    if "cash" in given:
        found.cash = _figure(given["cash"], "cash")
    if "inflation" in given:
        found.inflation = _figure(given["inflation"], "inflation")
    if "over" in given:
        advice = "Give it in years, or leave it out for the long run."
        found.over = values.number_within(given["over"], f"{KEY}.over", limits.HORIZON, advice)
    if "predictability" in given:
        advice = "0 removes the assets' loadings, 0.5 halves them, and 1 keeps them."
        found.predictability = values.number_within(
            given["predictability"], f"{KEY}.predictability", limits.PREDICTABILITY, advice
        )


def _figure(entry: Any, kind: str, asset: str | None = None) -> float:
    key = f"{KEY}.{kind}" + (f".{asset[:60]}" if asset else "")
    with at_key(key):
        number = values.to_finite(entry)
        check_figure(number, kind, isinstance(entry, str) and entry.rstrip().endswith(("%", "％")))
    return number


def check_figure(number: float, kind: str, is_percent: bool) -> None:
    """Refuse a return or a volatility that cannot be meant. One that was written in percent may be larger."""
    bare, (low, high) = limits.ASSUMED[kind if kind in limits.ASSUMED else "return"]
    if not is_percent and abs(number) >= bare:
        raise InputError(
            f"{digits(number)} means {digits(100 * number)}% a year. For {digits(number)}%, write {digits(number)}% or "
            f"{digits(number / 100)}. If you do mean so much, write it with a percent sign."
        )
    if not low <= number <= high:
        fix = "What has no risk is cash: give its return as `cash`." if kind == "volatility" and number == 0 else ""
        raise InputError(
            f"must be between {digits(100 * low)}% and {digits(100 * high)}% a year, but is {digits(100 * number)}%. "
            + (fix or "Correct it.")
        )


def _take_correlations(found: Assumptions, given: Mapping[str, Any], published: Array | None, decimals: int) -> None:
    assets, sources = found.assets, {} if published is None else {FILE_KEY: published}
    decimals *= published is not None
    if "correlation" in given:
        sources[correlations.KEY], written = correlations.read_typed(given["correlation"], assets)
        decimals = max(decimals, written)
    for entries in sources.values():
        decimals = max(decimals, decimals_of(entries[np.isfinite(entries)]))
    # A few numbers such as 0.8 are round by choice. Only many of them show a table that was rounded to one decimal.
    is_large = any((np.tril(np.fmax(abs(entries), abs(entries.T)), -1) > 0).sum() >= 10 for entries in sources.values())
    found.rounding = 0.5 * 10.0 ** -max(decimals, 1 if is_large else 2)
    for key, entries in sources.items():
        stated = correlations.mirrored(entries, assets, found.rounding, key)
        if (np.abs(entries - entries.T) > 1e-6).any():
            found.notes["mirror"] = f"{key}: some mirrored correlations differ by their rounding, and were averaged."
        found.correlation, found.correlation_key = np.where(np.isnan(stated), found.correlation, stated), key
    np.fill_diagonal(found.correlation, 1)
    labels = labels_in(given) or assets.names
    if isinstance(given.get("correlation"), list) and len(labels) == len(assets) > 2 and labels != assets.names:
        found.notes["order"] = (
            f"{correlations.KEY}: its rows were read in the market's order, {joined(map(shown, assets.names))}, and "
            "not in the order of the block's other keys. For another order, put each row's name before it."
        )


def _require_pairs(found: Assumptions, needed: np.ndarray, subject: str, fix: str) -> None:
    if len(blanks := np.argwhere(np.triu(np.isnan(found.correlation) & needed))):
        more = f", nor for {counted(len(blanks) - 1, 'other pair')}" if len(blanks) > 1 else ""
        reason = f"{subject} no correlation for {found.assets.describe(blanks[0])}{more}. {fix} {correlations.KEY}."
        raise BadKeyError(found.correlation_key, reason)


def _require_whole(found: Assumptions, table: PublishedTable | None) -> None:
    alone = "and there is no `market:` or `data:` to take it from"
    returns = np.fmax(found.expected_return, found.compound_return)
    for key, what, figures in (("expected_return", "return", returns), ("volatility", "volatility", found.volatility)):
        if (missing := np.flatnonzero(np.isnan(figures))).size:
            reason = f"there is no {what} for {found.assets.describe(missing)}, {alone}. Give one for every asset."
            raise BadKeyError(FILE_KEY if table else f"{KEY}.{key}", reason)
    _require_pairs(found, np.array(True), "there is", "With no `market:` or `data:`, give every pair, 0 included, in")
    if found.cash is None:
        row = f", {table.label} has no cash row" if table else ""
        raise BadKeyError(f"{KEY}.cash", f"is missing{row}, {alone}. Give the return on cash, as in cash: 3%.")
