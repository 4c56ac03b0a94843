"""A `Diffusion` without its functions: all of it that a run folder holds. This module needs no PyTorch."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from scapi.arrays import Array
from scapi.diffusion.model.arguments import APPLICABLE, read_model_settings
from scapi.problem.settings import Settings

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion

FUNCTIONS = ("chart", "drift", "diffusion", "running_reward", "terminal_reward")
SAME_TO = 1e-9  # relative. Other processors and versions of PyTorch round differently.

# The format of model.json: its numbers, with what null stands for in each, and the settings that it always lists.
_STORED_NUMBERS = {
    "horizon": np.nan,
    "start": np.nan,
    "lower": -np.inf,
    "upper": np.inf,
    "linear.coefficients": np.nan,
    "linear.min": -np.inf,
    "linear.max": np.inf,
    "state_lower": -np.inf,
    "state_upper": np.inf,
}
_STORED_SETTINGS = (  # noqa: SIM905
    "seed recipe first_field training_steps iterations tolerance stop anchors paths knots steps features "
    "certificate_paths broad_share broad_spread broad_weight knot_spacing control_variate field evaluation gain threads"
).split()


@dataclass(frozen=True, eq=False)
class Outline:
    """A model's names, numbers and settings, with a fingerprint in place of each function."""

    kind: ClassVar[str] = "diffusion"

    name: str
    source: str | None
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    noises: int
    numbers: Mapping[str, Array]  # by argument
    function_prints: Mapping[str, Array]
    solver: Settings

    @classmethod
    def of(cls, problem: Diffusion | Outline) -> Self:
        names = problem.name, problem.source, problem.state_names, problem.action_names
        return cls(*names, problem.noises, problem.numbers, problem.function_prints, problem.solver)

    @property
    def horizon(self) -> float:
        return float(self.numbers["horizon"])

    def settings(self) -> dict[str, Any]:
        return {f"solver.{key}": getattr(self.solver, key) for key in APPLICABLE}

    def changed_arguments(self, now: Outline) -> list[str]:
        """What differs now. Functions count only if the numbers agree, since those say where they are evaluated."""
        if numbers := [key for key, value in self.numbers.items() if not _agree(value, now.numbers[key], 0)]:
            return [change(key, _short(self.numbers[key]), _short(now.numbers[key])) for key in numbers]
        changed = [name for name in FUNCTIONS if not self.has_same(name, now)]
        return ["chart"] if "chart" in changed else changed  # the others are evaluated at its results

    def has_same_numbers(self, other: Outline) -> bool:
        return all(_agree(value, other.numbers[key], 0) for key, value in self.numbers.items())

    def has_same(self, function: str, other: Outline) -> bool:
        ours, theirs = (each.function_prints.get(function, np.empty(0)) for each in (self, other))
        return _agree(ours, theirs, SAME_TO)

    def to_json(self) -> str:
        """The text of model.json, a key a line. A setting newer than the format is written only where it is set."""
        numbers = {key: self.numbers[key] for key in _STORED_NUMBERS}
        settings = {key: getattr(self.solver, key) for key in _STORED_SETTINGS}
        content = {
            "source": self.source,
            "state_names": self.state_names,
            "action_names": self.action_names,
            "noises": self.noises,
            **{key: np.where(np.isfinite(value), value, np.array(None)).tolist() for key, value in numbers.items()},
            "solver": settings | self.solver.model_dump(include=set(APPLICABLE), exclude_defaults=True),
            "fingerprints": {name: values.tolist() for name, values in self.function_prints.items()},
        }
        return "{\n" + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in content.items()) + "\n}\n"

    @classmethod
    def from_json(cls, text: bytes, name: str) -> Self:
        content = json.loads(text)
        numbers = {key: np.array(content[key], float) for key in _STORED_NUMBERS}
        return cls(
            name,
            content["source"] and str(content["source"]),
            tuple(map(str, content["state_names"])),
            tuple(map(str, content["action_names"])),
            int(content["noises"]),
            {key: np.where(np.isnan(value), _STORED_NUMBERS[key], value) for key, value in numbers.items()},
            {str(function): np.array(values, float) for function, values in content["fingerprints"].items()},
            read_model_settings(content["solver"]),
        )


def change(key: str, before: object, after: object) -> str:
    return key if ... in (before, after) else f"{key} (was {before}, now {after})"


def _short(values: Array) -> object:
    """The values as a list for a message, or an ellipsis if there are too many to show."""
    return values.tolist() if values.size <= 4 else ...


def _agree(first: Array, second: Array, slack: float) -> bool:
    return first.size == second.size and np.allclose(first.ravel(), second.ravel(), rtol=SAME_TO, atol=slack)
