"""The settings that set runs apart: each problem as flat keys, and the keys in which they differ."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from scapi.arrays import Array
from scapi.diffusion.model.outline import FUNCTIONS, Outline
from scapi.problem.market import MARKET_KEYS
from scapi.problem.messages import counted
from scapi.problem.risk_model import RiskModel

if TYPE_CHECKING:
    from scapi.problem import Market, Problem


MOST_NAMED = 3  # entries of an array, or names in a list, that are spelled out
RELATIVE_TO = "market.relative_to."

Names = tuple[str, ...]
Plain = float | int | str | None


@dataclass(frozen=True)
class SettingsTable:
    """An array with its names sorted, so that the order of the assets and factors is no difference."""

    axes: tuple[Names, ...]
    digest: bytes
    values: Array = field(compare=False)

    @classmethod
    def of(cls, values: Array, *axes: Names) -> SettingsTable:
        ordered = values[np.ix_(*(np.argsort(np.array(names, object)) for names in axes))] + 0.0  # −0 is 0
        return cls(tuple(tuple(sorted(names)) for names in axes), hashlib.sha256(ordered.tobytes()).digest(), ordered)


Value = Plain | Names | SettingsTable


def flatten(problem: Problem) -> dict[str, Value]:
    """Every key of the problem but the seed, named as `--set` names it."""
    market, limits = problem.market, problem.polyhedron
    assets, factors, slopes, spending = (
        market.assets,
        market.factors,
        market.risk_free_loadings,
        problem.investor.spending,
    )
    flat: dict[str, Value] = {
        "market.assets": tuple(sorted(assets)),
        "market.factors": tuple(sorted(factors)),
        "market.risk_free": market.risk_free,
        **{
            f"market.{key.name}": SettingsTable.of(value, *(getattr(market, axis) for axis in key.axes))
            for key in MARKET_KEYS
            if key.axes and isinstance(value := getattr(market, key.name), np.ndarray)
        },
        **_flatten_risk_model(market),
        "market.risk_free_loadings": SettingsTable.of(0 * market.factor_mean if slopes is None else slopes, factors),
        **_flatten_relative_to(market),
        "investor.risk_aversion": problem.investor.risk_aversion,
        "investor.horizon": problem.investor.horizon,
        "investor.start": SettingsTable.of(problem.start, factors),
        **{f"investor.spending.{key}": value for key, value in (spending.stated() if spending else {}).items()},
        "constraints.lower": SettingsTable.of(limits.lower, assets),
        "constraints.upper": SettingsTable.of(limits.upper, assets),
        **_flatten_norms_and_trading(problem),
    }
    groups = {group["name"]: group["assets"] for group in problem.constraints.groups}
    linear = {row["name"] for row in problem.constraints.linear}
    for name, row, low, high in zip(limits.row_names, limits.rows, limits.row_lower, limits.row_upper, strict=True):
        key = "constraints.budget"
        if name in groups:
            key = f"constraints.groups.{name}"
            flat[f"{key}.assets"] = tuple(sorted(groups[name]))
        elif name in linear:
            key = f"constraints.linear.{name}"
            flat[f"{key}.coefficients"] = SettingsTable.of(row, assets)
        flat |= {f"{key}.min": _bound(low), f"{key}.max": _bound(high)}
    return flat | {f"solver.{key}": value for key, value in problem.solver.model_dump(exclude={"seed"}).items()}


def _flatten_norms_and_trading(problem: Problem) -> dict[str, Value]:
    limits, assets = problem.polyhedron, problem.market.assets
    flat: dict[str, Value] = {"constraints.gross": limits.gross} if np.isfinite(limits.gross) else {}
    if tracking := limits.tracking:
        flat["constraints.tracking_error.max"] = tracking.most
        flat["constraints.tracking_error.benchmark"] = SettingsTable.of(tracking.benchmark, assets)
    if terms := problem.trading:
        flat |= {f"trading.{key}": value for key, value in terms.stated().items() if value is not None}
        flat |= {"trading.cost": SettingsTable.of(terms.cost, assets)} if np.ptp(terms.cost) else {}
    return flat


def _flatten_risk_model(market: Market) -> dict[str, Value]:
    if not isinstance(model := market.covariance, RiskModel):
        return {}
    return {
        "market.covariance.exposures": SettingsTable.of(model.exposures, market.assets, model.factors),
        "market.covariance.covariance": SettingsTable.of(model.covariance, model.factors, model.factors),
        "market.covariance.specific": SettingsTable.of(model.specific, market.assets),
    }


def _flatten_relative_to(market: Market) -> dict[str, Value]:
    if not (index := market.relative_to):
        return {}
    keys: dict[str, Value] = {
        "name": index.name,
        "growth": index.growth,
        "loadings": SettingsTable.of(index.loadings, market.factors),
        "variance": index.variance,
        "asset_covariance": SettingsTable.of(index.asset_covariance, market.assets),
        "factor_covariance": SettingsTable.of(index.factor_covariance, market.factors),
    }
    return {RELATIVE_TO + key: value for key, value in keys.items()}


def yardstick(settings: dict[str, Value]) -> frozenset[tuple[str, Value]]:
    """What a problem's wealth is measured against. Only equal ones give comparable scores.

    L's covariances are left out: they change with the assets, as when a volatility is assumed, and L does not.
    """
    keys = (RELATIVE_TO + key for key in ("name", "growth", "loadings", "variance"))
    return frozenset((key, settings[key]) for key in keys if key in settings)


def _is_number_of_l(key: str) -> bool:
    return key.startswith(RELATIVE_TO) and key != f"{RELATIVE_TO}name"


def flatten_diffusion(outline: Outline, all_outlines: Sequence[Outline]) -> dict[str, Value]:
    """Every argument and setting but the seed. Functions are known by their values at points that the numbers fix."""
    numbers, states = outline.numbers, outline.state_names
    is_charted = "chart" in outline.function_prints
    latents = _places("latent", len(numbers["lower"])) if is_charted else outline.action_names
    rows = _places("row", len(numbers["linear.min"]))
    flat: dict[str, Value] = {"state_names": states, "action_names": outline.action_names, "horizon": outline.horizon}
    flat |= {key: SettingsTable.of(numbers[key], states) for key in ("start", "state_lower", "state_upper")}
    flat |= {key: SettingsTable.of(numbers[key], latents) for key in ("lower", "upper")}
    if rows:
        flat |= {key: SettingsTable.of(numbers[key], rows) for key in ("linear.min", "linear.max")}
        flat["linear.coefficients"] = SettingsTable.of(numbers["linear.coefficients"], rows, latents)
    alike = [other for other in all_outlines if outline.has_same_numbers(other)]
    flat |= {function: _version(function, outline, alike) for function in FUNCTIONS}
    return flat | {key: value for key, value in outline.settings().items() if key != "solver.seed"}


def differences(problems: Sequence[dict[str, Value]]) -> list[dict[str, Plain]]:
    """For each problem, the keys in which any two differ, with values short enough for a table."""
    columns: dict[str, list[Plain]] = {}
    for key in dict.fromkeys(key for problem in problems for key in problem):
        values = [problem.get(key) for problem in problems]
        # That a problem has no L shows in L's name, and need not be said again for each of its numbers.
        if len(set(values) - ({None} if _is_number_of_l(key) else set())) > 1:
            columns |= _columns(key, values)
    return [{key: values[index] for key, values in columns.items()} for index in range(len(problems))]


def shown(key: str, value: Plain) -> str:
    if value is None:
        return "auto" if key.startswith("solver.") else "none"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _columns(key: str, values: list[Value]) -> dict[str, list[Plain]]:
    """A table's columns for one key that differs: its values, a few entries of an array, or else numbered versions."""
    tables = [value for value in values if isinstance(value, SettingsTable)]
    if not tables:
        lists = [set(value) for value in values if isinstance(value, tuple)]
        common = set.intersection(*lists) if lists else set()
        return {key: [_names(value, common, values) if isinstance(value, tuple) else value for value in values]}  # type: ignore[misc]
    if len(tables) < len(values):
        return {key: [None if value is None else _variant(value, values) for value in values]}
    arrays = _on_shared_names(tables)
    changed = np.argwhere(np.any([array != arrays[0] for array in arrays[1:]], axis=0))
    if not len(changed):
        # Only the names differ, and market.assets or market.factors says so, unless two runs have the same names.
        same_names = len({table.axes for table in tables}) < len(set(tables))
        return {key: [_variant(table, values) for table in tables]} if same_names else {}
    if arrays[0].size > 1 and all(np.all(array == array.flat[0]) for array in arrays):
        return {key: [_bound(array.flat[0]) for array in arrays]}
    if len(changed) <= MOST_NAMED:
        names = _shared_names(tables)
        return {
            ".".join([key, *(axis[place] for axis, place in zip(names, entry, strict=True))]): [
                _bound(array[tuple(entry)]) for array in arrays
            ]
            for entry in changed
        }
    return {
        key: [_variant(table, values) + _change(array, arrays[0]) for table, array in zip(tables, arrays, strict=True)]
    }


def _shared_names(tables: list[SettingsTable]) -> list[list[str]]:
    return [sorted(set.intersection(*map(set, axes))) for axes in zip(*(table.axes for table in tables), strict=True)]


def _on_shared_names(tables: list[SettingsTable]) -> list[Array]:
    shared = [set(names) for names in _shared_names(tables)]
    return [
        table.values[np.ix_(*([name in kept for name in axis] for axis, kept in zip(table.axes, shared, strict=True)))]
        for table in tables
    ]


def _variant(value: Value, values: list[Value]) -> str:
    versions: list[Value] = [known for known in dict.fromkeys(values) if known is not None]
    return f"version {versions.index(value) + 1}"


def _change(array: Array, first: Array) -> str:
    changed = array != first
    if not changed.any():
        return ""
    return (
        f" ({changed.sum():,} of {array.size:,} differ, by up to {np.abs(array[changed] - first[changed]).max():.2g})"
    )


def _names(names: Names, common: set[str], values: list[Value]) -> str:
    if len(names) <= MOST_NAMED:
        return ", ".join(names) or "none"
    own = [name for name in names if name not in common]
    if len(own) > MOST_NAMED:
        return f"{counted(len(names), 'name')}, {_variant(names, values)}"
    return counted(len(names), "name") + (f", with {', '.join(own)}" if own else "")


def _bound(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _version(function: str, outline: Outline, alike: Sequence[Outline]) -> str:
    versions: list[Outline] = []
    for other in alike:
        if not any(other.has_same(function, known) for known in versions):
            versions.append(other)
    return f"version {[outline.has_same(function, known) for known in versions].index(True) + 1}"


def _places(noun: str, count: int) -> tuple[str, ...]:
    return tuple(f"{noun}{place}" for place in range(count))
