"""One arm on one seed, and the file that lets a study resume."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

import scapi
from experiments import problems
from experiments.declaring import Arm, Curve, Study
from scapi.loop.records import Iterate
from scapi.portfolio.findings import Bank
from scapi.problem import dump_problem

FILE, FORMAT = "trial.json", 1


@dataclass(frozen=True)
class Outcome:
    status: Literal["done", "failed"]
    seconds: float  # with the measures
    measures: Mapping[str, float] = field(default_factory=dict)
    curves: Mapping[str, Curve] = field(default_factory=dict)
    iterates: tuple[Iterate, ...] = ()
    banks: tuple[Bank, ...] = ()
    error: str = ""

    @property
    def path_steps(self) -> int:
        return sum(iterate.path_steps for iterate in self.iterates)


@dataclass(frozen=True)
class Trial:
    arm: Arm
    seed: int | None  # None for an exact arm

    @property
    def label(self) -> str:
        return self.arm.name if self.seed is None else f"{self.arm.name}, seed {self.seed}"

    @property
    def folder(self) -> Path:
        return Path(self.arm.slug) if self.seed is None else Path(self.arm.slug, f"seed-{self.seed}")

    @cached_property
    def design(self) -> dict[str, object]:
        """All that its outcome depends on, but for the code."""
        arm = self.arm
        return {
            "problem": arm.problem,
            "parameters": _fingerprint(arm.problem),
            "overrides": list(arm.overrides),
            "settings": dict(arm.settings),
            "action": arm.action,
            "as_diffusion": arm.as_diffusion,
            "measures": [measure.__name__ for measure in arm.measures],
            "seed": self.seed,
        }

    def saved(self, study: Path) -> Outcome | None:
        """A trial that failed, or whose file is damaged, runs again. One of another design is never overwritten."""
        path = study / self.folder / FILE
        try:
            content = json.loads(path.read_bytes())
            design, outcome = dict(content["design"]), _parsed(content["outcome"])
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            return None
        if outcome.status != "done":
            return None
        if changed := [key for key, value in self.design.items() if design.get(key) != value]:
            raise scapi.InputError(
                f"{path.parent} holds this arm with other {' and '.join(changed)}, as from a run with or without "
                "--quick. Choose another --out, or delete that folder to run the arm again."
            )
        return outcome

    def file(self, outcome: Outcome) -> bytes:
        return json.dumps({"design": self.design, "outcome": asdict(outcome)}).encode()


def trials_of(study: Study) -> list[Trial]:
    """Every arm gets the same seeds, which pairs them."""
    seeds = range(1, study.seeds + 1)
    return [Trial(arm, seed) for arm in study.arms for seed in ([None] if arm.action == "exact" else seeds)]


@cache
def _fingerprint(problem: str) -> str | None:
    try:
        return hashlib.sha256(dump_problem(problems.load(problem)).encode()).hexdigest()[:16]
    except scapi.InputError:
        return None  # the trial fails, and says why


def _parsed(raw: dict[str, Any]) -> Outcome:
    return Outcome(
        raw["status"],
        float(raw["seconds"]),
        {name: float(value) for name, value in raw["measures"].items()},
        {name: Curve(*np.array(pair, float).reshape(2, -1).tolist()) for name, pair in raw["curves"].items()},
        tuple(Iterate(**iterate) for iterate in raw["iterates"]),
        tuple(Bank(**bank) for bank in raw["banks"]),
    )
