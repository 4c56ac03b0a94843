"""What a comparison calls the two things that it compares: how good a policy is, and what it chooses.

What a comparison keeps of each run, and how that is read from portfolios' runs.

What a comparison keeps of Diffusions' runs. A folder has no functions, so only the first action is compared.

Find the runs behind the folders given.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from scapi.arrays import Array
from scapi.diffusion.model.outline import FUNCTIONS, Outline
from scapi.errors import InputError
from scapi.loop.records import Iterate
from scapi.outputs.comparison.settings import SettingsTable, Value, flatten
from scapi.outputs.folders import files, loading
from scapi.outputs.folders.model_folder import load_solution
from scapi.portfolio.analysis.sampling import likely_states
from scapi.portfolio.result import Certificate, Result
from scapi.problem.messages import counted

MOST_STATES, FEWEST_STATES = 512, 32
WEIGHTS_KEPT = 2**16  # for each run; it sets the number of states for a large problem


@dataclass(frozen=True)
class Terms:
    """Each is a key of the metrics and the files."""

    score: str
    choices: str
    choice: str


PORTFOLIO_TERMS = Terms("certainty_equivalent", "weights", "weight")
MODEL_TERMS = Terms("value", "actions", "action")


@dataclass(frozen=True, eq=False)
class Run:
    """Of a Diffusion, the assets are its actions, `weights` are shares of their size, and there is no gap."""

    terms: Terms
    folder: Path
    seed: int
    settings: dict[str, Value]
    status: str
    certificate: Certificate
    last: Iterate | None
    iterations: int
    path_steps: int
    seconds: float
    exact: bool  # without factors nothing is simulated
    asset_count: int
    today: Array  # (shared assets,), at the run's own start
    weights: Array  # (states, shared assets), at the states that all runs are asked about
    weight_error: float  # the run's own estimate


@dataclass(frozen=True)
class Gathered:
    runs: tuple[Run, ...]
    assets: tuple[str, ...]  # that all runs have
    states: int  # at which the weights are compared; 0 where that is today's alone
    notes: tuple[str, ...]
    skipped: tuple[Path, ...] = ()

    @property
    def terms(self) -> Terms:
        return self.runs[0].terms


def gather_portfolios(folders: Sequence[Path]) -> Gathered:
    """Runs are read twice and one at a time, since a large problem's matrices would not fit many times over."""
    outlines = [_outline(folder) for folder in folders]
    asset_lists, factor_sets, horizons = zip(*outlines, strict=True)
    common = set.intersection(*map(set, asset_lists))
    assets = tuple(name for name in asset_lists[0] if name in common)
    if not assets:
        raise InputError(
            f"The runs in {', '.join(map(str, folders))} have no asset in common, so there are no weights to compare. "
            "Give runs of the same market; assets are matched by name."
        )
    same_factors = len(set(factor_sets)) == 1
    notes = []
    if any(len(names) > len(assets) for names in asset_lists):
        notes.append(f"The assets differ, so weights are compared on the {counted(len(assets), 'asset')} in common.")
    if not same_factors:
        notes.append("The factors differ, so only today's weights are compared.")
    if len(set(horizons)) > 1:
        over = f"Weights are compared up to year {min(horizons):g}. " if same_factors and factor_sets[0] else ""
        notes.append(f"The horizons differ. {over}Each certainty equivalent is a yearly rate over its own horizon.")

    runs: list[Run] = []
    probe: tuple[Array, dict[str, Array]] | None = None
    tables: dict[Value, Value] = {}
    for folder in folders:
        result = loading.load_result(folder)
        if not runs and same_factors and result.policy.factors:
            affordable = 2 ** int(math.log2(WEIGHTS_KEPT / max(map(len, asset_lists))))
            count = min(max(affordable, FEWEST_STATES), MOST_STATES)
            times, states = likely_states(result.policy.model, min(horizons), count)
            probe = times, dict(zip(result.policy.factors, states.T, strict=True))
        run = _run(folder, result, assets, probe)
        kept = {key: tables.setdefault(v, v) if isinstance(v, SettingsTable) else v for key, v in run.settings.items()}
        runs.append(replace(run, settings=kept))
    return Gathered(tuple(runs), assets, len(probe[0]) if probe else 0, tuple(notes))


def _run(folder: Path, result: Result, assets: tuple[str, ...], probe: tuple[Array, dict[str, Array]] | None) -> Run:
    policy = result.policy
    places = {name: place for place, name in enumerate(policy.assets)}
    shared = [places[name] for name in assets]
    today = policy()[:, shared]
    return Run(
        terms=PORTFOLIO_TERMS,
        folder=folder,
        seed=result.problem.solver.seed,
        settings=flatten(result.problem),
        status=result.status,
        certificate=result.certainty_equivalent,
        last=result.iterates[-1] if result.iterates else None,
        iterations=result.iterations,
        path_steps=result.path_steps,
        seconds=result.seconds,
        exact=not policy.factors,
        asset_count=len(policy.assets),
        today=today[0],
        weights=np.array(policy(*probe)[:, shared] if probe else today),
        weight_error=result.weight_error,
    )


def _outline(folder: Path) -> tuple[tuple[str, ...], frozenset[str], float]:
    policy = loading.load_policy(folder)
    return policy.assets, frozenset(policy.factors), policy.horizon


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
    flat |= {key: SettingsTable.of(numbers[key], states) for key in ("start", "state_lower", "state_upper")}
    flat |= {key: SettingsTable.of(numbers[key], latents) for key in ("lower", "upper")}
    if rows:
        flat |= {key: SettingsTable.of(numbers[key], rows) for key in ("linear.min", "linear.max")}
        flat["linear.coefficients"] = SettingsTable.of(numbers["linear.coefficients"], rows, latents)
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


def find_runs(folders: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """Those that have finished, and those skipped. One asked for by name is never skipped: reading it says why."""
    if not folders:
        raise InputError("There is nothing to compare. Give the folders of runs, or of a study.")
    finished: dict[Path, Path] = {}
    skipped: dict[Path, Path] = {}
    for given in (Path(folder).expanduser() for folder in folders):
        for folder in _expanded(given):
            found = finished if folder == given or (folder / files.SUMMARY).exists() else skipped
            found.setdefault(folder.resolve(), folder)
    if not finished:
        raise InputError(f"No run in {', '.join(map(str, folders))} has finished. Wait for one, or use --resume.")
    return list(finished.values()), list(skipped.values())


def shared_kind(runs: Sequence[Path]) -> str:
    by_kind = {loading.kind_in(run): run for run in runs}
    if len(by_kind) > 1:
        found = " and ".join(f"{run} holds a {kind}" for kind, run in by_kind.items())
        raise InputError(f"{found}, which have no measure in common. Compare runs of one kind.")
    return next(iter(by_kind))


def _expanded(folder: Path) -> Iterator[Path]:
    """One setting of a sweep is a folder of seeds with no study.json of its own."""
    is_known = (folder / files.MANIFEST).exists() or (folder / files.STUDY).exists()
    seeds = [] if is_known else [path for path in folder.glob("seed-*") if re.fullmatch(r"seed-\d+", path.name)]
    yield from sorted(seeds, key=lambda path: int(path.name.removeprefix("seed-"))) or loading.run_folders(folder)
