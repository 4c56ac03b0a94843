"""The command line's `--set key=value`, applied to a parsed file."""

import re
from dataclasses import dataclass
from typing import Any, Self

from scapi.errors import InputError
from scapi.problem.assumptions.block import BY_ASSET, labels_in
from scapi.problem.assumptions.correlations import typed_pairs
from scapi.problem.file.document import parse_document
from scapi.problem.limits import MAX_DEPTH
from scapi.problem.market import MARKET_KEYS
from scapi.problem.messages import shown, suggestion
from scapi.problem.risk_model_block import is_file

# The keys with an entry for each name, so that `constraints.upper.Oil=5%` can change one and keep the rest.
_BY_NAME: dict[tuple[str, ...], str] = {
    ("constraints", "lower"): "assets",
    ("constraints", "upper"): "assets",
    ("constraints", "tracking_error", "benchmark"): "assets",
    **{("market", key.name): key.axes[0] for key in MARKET_KEYS if len(key.axes) == 1},
    ("market", "covariance", "specific"): "assets",
    ("market", "relative_to", "loadings"): "factors",
    ("market", "relative_to", "asset_covariance"): "assets",
    ("market", "relative_to", "factor_covariance"): "factors",
    **{("assumptions", key): "assets" for key in BY_ASSET},
    ("trading", "cost"): "assets",
    ("investor", "start"): "factors",
}
_RISK_MODEL = ("market", "covariance")
_CORRELATION, _TABLE = ("assumptions", "correlation"), ("assumptions", "file")


@dataclass(frozen=True)
class Override:
    """One `--set key=value`: its text, the parts of its key, and its parsed value."""

    text: str
    path: tuple[str, ...]
    value: Any

    @classmethod
    def parse(cls, text: str) -> Self:
        key, equals, value = text.partition("=")
        path = key_path(key.strip())
        label = _label(text)
        if not equals or not all(path) or len(path) > MAX_DEPTH:
            raise InputError(f"{label}: expected key=value, such as solver.anchors=4096.")
        if not value.strip():
            raise InputError(f"{label}: the value is missing. Give one, or null for the default.")
        try:
            return cls(text, path, parse_document(value))
        except InputError as error:
            raise InputError(f"{label}: {error}") from None

    @property
    def label(self) -> str:
        return _label(self.text)

    def applied_to(self, document: dict[str, Any]) -> dict[str, Any]:
        """A changed copy of the document. The original stays as it is, because aliases may share its parts."""
        try:
            if (
                self.path[:2] == _RISK_MODEL
                and len(self.path) > 3
                and is_file(part := _look_up(document, self.path[:3]))
            ):
                source = part if isinstance(part, dict) else {"file": part}
                return _replaced(document, self.path[:3], _replaced(source, self.path[3:], self.value))
            for key in _BY_NAME:
                if self.path[: len(key)] == key and (name := ".".join(self.path[len(key) :])):
                    return _replaced(document, key, _by_name(document, key) | {name: self.value})
            if self.path[:2] == _CORRELATION and len(self.path) > 3:
                return _replaced(document, _CORRELATION, _with_pair(document, self.path[2:], self.value))
            if self.path[:2] == _TABLE and len(self.path) > 2 and isinstance(path := _look_up(document, _TABLE), str):
                document = _replaced(document, _TABLE, {"path": path})
            return _replaced(document, self.path, self.value)
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from None


def key_path(key: str) -> tuple[str, ...]:
    """Both `groups[0].max` and `groups.0.max` give ("groups", "0", "max")."""
    return tuple(re.sub(r"\[([^][]*)\]", r".\1", key).split("."))


def _label(text: str) -> str:
    return f"--set {text if len(text) <= 80 else text[:77] + '...'}"


def _look_up(document: Any, path: tuple[str, ...]) -> Any:
    for step in path:
        document = document.get(step) if isinstance(document, dict) else None
    return document


def _names(document: dict[str, Any], axis: str) -> tuple[str, ...] | None:
    """The assets or the factors, as the market lists them, or as assumptions that stand alone name them."""
    names, block = _look_up(document, ("market", axis)), document.get("assumptions")
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        return tuple(names)
    is_alone = document.get("market") is None and isinstance(block, dict) and block.get("file") is None
    return labels_in(document["assumptions"]) if is_alone and axis == "assets" else None


def _by_name(document: dict[str, Any], path: tuple[str, ...]) -> dict[str, Any]:
    """The entries of a key by asset or factor, also if the file gives a list or one number for all."""
    axis, key = _BY_NAME[path], ".".join(path)
    current, names = _look_up(document, path), _names(document, axis)
    if current is None or isinstance(current, dict):
        return current or {}
    if names is not None:
        entries = current if isinstance(current, list) else [current] * len(names)
        if len(entries) == len(names):
            return dict(zip(names, entries, strict=True))
    raise InputError(f"market.{axis} does not name each entry of {key}. Set {key} as a whole.")


def _with_pair(document: dict[str, Any], steps: tuple[str, ...], value: Any) -> dict[str, Any]:
    """The assumed correlations by name, with that of one pair replaced on both sides of the diagonal."""
    current, names = _look_up(document, _CORRELATION), _names(document, "assets") or ()
    if not names and current is not None and not isinstance(current, dict):
        raise InputError("market.assets does not name the rows of assumptions.correlation. Set it as a whole.")
    # A name may have points of its own.
    cut = next((cut for cut in range(1, len(steps)) if ".".join(steps[:cut]) in names), 1)
    pair = ".".join(steps[:cut]), ".".join(steps[cut:])
    rows: dict[str, Any] = {}
    for (first, second), entry in (typed_pairs({} if current is None else current, names) | {pair: value}).items():
        if (first, second) == pair or (second, first) != pair:
            rows.setdefault(first, {})[second] = entry
    return rows


def _replaced(node: Any, path: tuple[str, ...], value: Any) -> Any:
    if not path:
        return value
    step, rest = path[0], path[1:]
    if node is None or isinstance(node, dict):
        node = node or {}
        return node | {step: _replaced(node.get(step), rest, value)}
    if not isinstance(node, list):
        raise InputError(f"{shown(step)} would go inside {shown(node)}, which has no keys. Set the whole value.")
    index = _index(node, step)
    return [*node[:index], _replaced(node[index], rest, value), *node[index + 1 :]]


def _index(items: list[Any], step: str) -> int:
    names = [item.get("name") if isinstance(item, dict) else None for item in items]
    if step in names:
        return names.index(step)
    if step in map(str, range(len(items))):
        return int(step)
    known = [name if isinstance(name, str) else str(index) for index, name in enumerate(names)]
    raise InputError(f"the list has no item {shown(step)}. {suggestion(step, known, 'items')}")
