"""What a comparison keeps of Diffusions' runs. A folder has no functions, so only the first action is compared."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from scapi.errors import InputError
from scapi.iteration.records import Certificate
from scapi.problem.model.outline import FUNCTIONS, Outline
from scapi.runs.comparison.gathering import Gathered, Run
from scapi.runs.comparison.settings import Table, Value
from scapi.runs.comparison.terms import MODEL_TERMS
from scapi.runs.model_folder import load_solution
from scapi.runs.text import counted


def gather_models(folders: Sequence[Path]) -> Gathered:
    solutions = [load_solution(folder) for folder in folders]
    outlines = [solution.problem for solution in solutions]
    names = tuple(name for name in outlines[0].action_names if all(name in each.action_names for each in outlines))
    if not names:
        raise InputError(
            f"The runs in {', '.join(map(str, folders))} have no action in common, so there is nothing to compare. "
            "Give runs of the same model; actions are matched by name."
        )
    actions = np.array([each.action[[each.problem.action_names.index(name) for name in names]] for each in solutions])
    sizes = np.fmax.reduce(np.abs(actions))  # each action has its own unit
    relative = actions / np.where(sizes > 0, sizes, 1)
    runs = tuple(
        Run(
            terms=MODEL_TERMS,
            folder=folder,
            seed=solution.problem.solver.seed,
            settings=_flatten(solution.problem, outlines),
            status=solution.status,
            certificate=Certificate(solution.value.estimate, solution.value.lower, solution.value.upper, math.nan),
            last=solution.iterates[-1] if solution.iterates else None,
            iterations=solution.iterations,
            path_steps=solution.path_steps,
            seconds=solution.seconds,
            exact=False,
            asset_count=len(solution.action),
            today=today,
            weights=shares[None],
            weight_error=solution.action_error,
        )
        for folder, solution, today, shares in zip(folders, solutions, actions, relative, strict=True)
    )
    notes = []
    if any(len(each.action_names) > len(names) for each in outlines):
        notes.append(f"The actions differ, so they are compared on the {counted(len(names), 'action')} in common.")
    if not all(map(outlines[0].has_same_numbers, outlines)):
        notes.append("The horizon, the start or the limits differ, so a change in the functions may go unnamed.")
    return Gathered(runs, names, 0, tuple(notes))


def _flatten(outline: Outline, all_outlines: Sequence[Outline]) -> dict[str, Value]:
    """Every argument and setting but the seed. Functions are known by their values at points that the numbers fix."""
    numbers, states = outline.numbers, outline.state_names
    is_charted = "chart" in outline.function_prints
    latents = _places("latent", len(numbers["lower"])) if is_charted else outline.action_names
    rows = _places("row", len(numbers["linear.min"]))
    flat: dict[str, Value] = {"state_names": states, "action_names": outline.action_names, "horizon": outline.horizon}
    flat |= {key: Table.of(numbers[key], states) for key in ("start", "state_lower", "state_upper")}
    flat |= {key: Table.of(numbers[key], latents) for key in ("lower", "upper")}
    if rows:
        flat |= {key: Table.of(numbers[key], rows) for key in ("linear.min", "linear.max")}
        flat["linear.coefficients"] = Table.of(numbers["linear.coefficients"], rows, latents)
    alike = [other for other in all_outlines if outline.has_same_numbers(other)]
    flat |= {function: _version(function, outline, alike) for function in FUNCTIONS}
    return flat | {key: value for key, value in outline.settings().items() if key != "solver.seed"}


def _version(function: str, outline: Outline, alike: Sequence[Outline]) -> str:
    versions: list[Outline] = []
    for other in alike:
        if not any(other.has_same(function, known) for known in versions):
            versions.append(other)
    return f"version {[outline.has_same(function, known) for known in versions].index(True) + 1}"


def _places(noun: str, count: int) -> tuple[str, ...]:
    return tuple(f"{noun}{place}" for place in range(count))
