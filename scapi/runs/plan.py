"""A study: one problem over several seeds and values of its keys. All of it is checked before any work."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from scapi.errors import InputError
from scapi.problem.sources import open_source

if TYPE_CHECKING:
    from scapi.problem import AnyProblem
    from scapi.problem.loading import Listener

MOST_RUNS = 1000


@dataclass(frozen=True)
class PlannedRun:
    folder: str  # below the study's
    settings: dict[str, str]  # the swept keys and the seed, as the user spelled them
    problem: AnyProblem


@dataclass(frozen=True)
class Plan:
    runs: tuple[PlannedRun, ...]
    params: dict[str, str]  # what varies
    audit: bool = False

    @property
    def name(self) -> str:
        return self.runs[0].problem.name


def plan_study(
    source: str, overrides: Sequence[str], seeds: str | None, sweeps: Sequence[str], listener: Listener | None = None
) -> Plan:
    """seeds: as "1,2,5-8". sweeps: each as "KEY=VALUE,VALUE"; several give every combination."""
    swept = [_sweep(text) for text in sweeps]
    keys, numbers = [key for key, _ in swept], None if seeds is None else _seeds(seeds)
    if "solver.seed" in keys:
        raise InputError("--sweep solver.seed: give the seeds with --seeds, as in --seeds 1,2,3.")
    fixed = {text.partition("=")[0].strip() for text in overrides}
    if twice := _repeated([*keys, *fixed, *(["solver.seed"] if numbers else [])]):
        raise InputError(f"{twice[0]} is given twice among --set, --sweep and --seeds. Give it once.")
    count = len(numbers or [0]) * math.prod(len(values) for _, values in swept)
    if count > MOST_RUNS:
        raise InputError(f"--seeds and --sweep make {count:,} runs, and a study takes {MOST_RUNS:,}. Give fewer.")

    runs, arms, load = [], set[str](), open_source(source, listener)
    for values in itertools.product(*(values for _, values in swept)):
        settings = dict(zip(keys, values, strict=True))
        problem = _load(load, overrides, [f"{key}={value}" for key, value in settings.items()])
        arm = "".join(f"{_part_name(key, value)}/" for key, value in settings.items())
        if arm.lower() in arms:  # some file systems ignore case
            raise InputError(f"--sweep: {arm.rstrip('/')} repeats another value, or its folder's name. Give each once.")
        arms.add(arm.lower())
        for seed in numbers or [problem.solver.seed]:
            seeded = problem.with_settings(seed=seed)
            runs.append(PlannedRun(f"{arm}seed-{seed}", settings | {"solver.seed": str(seed)}, seeded))
    params = {"seeds": ",".join(map(str, numbers or [runs[0].problem.solver.seed]))}
    return Plan(tuple(runs), params | ({"sweep": " ".join(sweeps)} if sweeps else {}))


def _load(load: Callable[[Sequence[str]], AnyProblem], overrides: Sequence[str], swept: Sequence[str]) -> AnyProblem:
    try:
        return load([*overrides, *swept])
    except InputError as error:
        message = str(error)
        for text in swept:
            message = message.replace(f"--set {text}", f"--sweep {text}")
        raise InputError(message) from None


def _seeds(text: str) -> list[int]:
    seeds: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,18})(?:-(\d{1,18}))?\s*", part, re.ASCII)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not span:
            raise InputError(f"--seeds: {part!r} is not a seed. Give whole numbers or ranges, as in --seeds 1,2,5-8.")
        if len(seeds) + len(span) > MOST_RUNS:
            raise InputError(f"--seeds: a study takes {MOST_RUNS:,} runs at most. Give fewer.")
        seeds += span
    if twice := _repeated(seeds):
        raise InputError(f"--seeds: {twice[0]} is given twice, and would give the same run. Give each once.")
    return seeds


def _sweep(text: str) -> tuple[str, list[str]]:
    key, _, listed = text.partition("=")
    values, depth = [""], 0
    for character in listed:
        depth += (character in "[{") - (character in "]}")
        if character == "," and not depth:
            values.append("")
        else:
            values[-1] += character
    values = [value.strip() for value in values]
    if not key.strip() or not all(values):
        raise InputError(f"--sweep {text}: expected a key and its values, as in --sweep solver.anchors=512,2048.")
    return key.strip(), values


def _part_name(key: str, value: str) -> str:
    return re.sub(r"[^\w.%+=-]+", "_", f"{key}={value}")[:100]


def _repeated(items: Sequence[object]) -> list[object]:
    return [item for item, count in Counter(items).items() if count > 1]
