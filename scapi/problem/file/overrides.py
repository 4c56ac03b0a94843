"""The command line's `--set key=value`, applied to a parsed file."""

import re
from dataclasses import dataclass
from typing import Any, Self

from scapi.errors import InputError
from scapi.problem.file.document import parse_document
from scapi.problem.limits import MAX_DEPTH
from scapi.problem.market import MARKET_KEYS
from scapi.problem.messages import shown, suggestion

# The keys with an entry for each name, so that `constraints.upper.Oil=5%` can change one and keep the rest.
_BY_NAME = {
    ("constraints", "lower"): "assets",
    ("constraints", "upper"): "assets",
    **{("market", key.name): key.axes[0] for key in MARKET_KEYS if len(key.axes) == 1},
    ("investor", "start"): "factors",
}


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
            if self.path[:2] in _BY_NAME and len(self.path) > 2:
                entries = _by_name(document, self.path[0], self.path[1])
                return _replaced(document, self.path[:2], entries | {".".join(self.path[2:]): self.value})
            return _replaced(document, self.path, self.value)
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from None


def key_path(key: str) -> tuple[str, ...]:
    """Both `groups[0].max` and `groups.0.max` give ("groups", "0", "max")."""
    return tuple(re.sub(r"\[([^][]*)\]", r".\1", key).split("."))


def _label(text: str) -> str:
    return f"--set {text if len(text) <= 80 else text[:77] + '...'}"


def _by_name(document: dict[str, Any], section: str, key: str) -> dict[str, Any]:
    """The entries of a key by asset or factor, also if the file gives a list or one number for all."""

    def look_up(section: str, key: str) -> Any:
        block = document.get(section)
        return block.get(key) if isinstance(block, dict) else None

    axis = _BY_NAME[section, key]
    current, names = look_up(section, key), look_up("market", axis)
    if current is None or isinstance(current, dict):
        return current or {}
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        entries = current if isinstance(current, list) else [current] * len(names)
        if len(entries) == len(names):
            return dict(zip(names, entries, strict=True))
    raise InputError(f"market.{axis} does not name each entry of {section}.{key}. Set {section}.{key} as a whole.")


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
