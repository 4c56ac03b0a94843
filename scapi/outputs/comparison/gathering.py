"""Find the runs behind the folders and results given, and read from each what a comparison needs."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.diffusion.model.outline import Outline
from scapi.diffusion.result import DiffusionResult
from scapi.errors import InputError
from scapi.outputs.comparison.placings import Placing, at_the_start, over_the_plan
from scapi.outputs.comparison.settings import Names, SettingsTable, Value, flatten, flatten_diffusion, yardstick
from scapi.outputs.folders import files, loading
from scapi.outputs.view import ResultView, Terms, view_of
from scapi.portfolio.analysis.sampling import likely_states
from scapi.portfolio.result import Result
from scapi.problem.messages import counted, joined

MOST_STATES, FEWEST_STATES = 512, 32
PARTS = ("myopic", "liability", "hedging")
WEIGHTS_KEPT = 2**16  # for each run; it sets the number of states for a large problem
MOST_SWEPT_KEYS = 12  # each is a folder between a study and its runs

Source = Path | Result | DiffusionResult


@dataclass(frozen=True, eq=False)
class Run:
    """What a comparison keeps of one run."""

    name: str  # its folder, or "result 1" for one in memory
    view: ResultView
    settings: dict[str, Value]
    today: Array  # (shared names,), at the run's own start
    choices: Array  # (states, shared names), at the states that all runs are asked about; an action over its size
    parts: dict[str, Array] = field(default_factory=dict)  # of `today`, where any run of the comparison has an L
    over_the_plan: tuple[Placing, ...] = ()  # of a portfolio's policies, the solved one first
    at_the_start: tuple[Placing, ...] = ()
    swept: dict[str, str] = field(default_factory=dict)  # as the user spelled them, if all runs are of one study


@dataclass(frozen=True)
class Gathered:
    """The runs to compare, and what a reader should know of how they were matched."""

    runs: tuple[Run, ...]
    names: Names  # of the assets or actions that all runs have
    states: int  # at which the choices are compared; 0 where that is today's alone
    notes: tuple[str, ...]
    skipped: tuple[Path, ...] = ()

    @property
    def terms(self) -> Terms:
        return self.runs[0].view.terms

    @property
    def has_one_yardstick(self) -> bool:
        """Whether all runs measure wealth against the same L, or against none."""
        return len({yardstick(run.settings) for run in self.runs}) == 1

    @property
    def basis(self) -> str:
        """What the rates are relative to and before, as a phrase. It is empty for plain rates."""
        against = self.runs[0].view.basis.relative_to
        if not self.has_one_yardstick:
            against = "different things"
        relative = [] if against is None else [f"relative to {against}"]
        return ", ".join(relative + ["before spending"] * any(run.view.basis.spending for run in self.runs))


def gather(sources: Sequence[Source]) -> Gathered:
    """Read the finished runs behind these folders and results, which must be of one kind."""
    finished, skipped = _find_runs(sources)
    by_kind = {loading.kind_in(run) if isinstance(run, Path) else run.problem.kind: name for name, run in finished}
    if len(by_kind) > 1:
        found = " and ".join(f"{name} holds a {kind}" for kind, name in by_kind.items())
        raise InputError(f"{found}, which have no measure in common. Compare runs of one kind.")
    gathered = _portfolios(finished) if "portfolio" in by_kind else _diffusions(finished)
    swept = _swept([run for _, run in finished])
    runs = tuple(replace(run, swept=own) for run, own in zip(gathered.runs, swept, strict=True))
    notes = [f"Skipped, as unfinished: {', '.join(map(str, skipped))}."] if skipped else []
    return replace(gathered, runs=runs, notes=(*notes, *gathered.notes), skipped=tuple(skipped))


def _find_runs(sources: Sequence[Source]) -> tuple[list[tuple[str, Source]], list[Path]]:
    """The finished runs with their names, and the skipped ones.

    One asked for by name is never skipped: reading it says why it fails.
    """
    if not sources:
        raise InputError("There is nothing to compare. Give the folders of runs, or of a study.")
    finished: dict[object, tuple[str, Source]] = {}
    skipped: dict[Path, Path] = {}
    for number, source in enumerate(sources, 1):
        if isinstance(source, Result | DiffusionResult):
            finished.setdefault(id(source), (f"result {number}", source))
            continue
        for folder in _expanded(given := Path(source).expanduser()):
            if folder == given or (folder / files.SUMMARY).exists():
                finished.setdefault(folder.resolve(), (str(folder), folder))
            else:
                skipped.setdefault(folder.resolve(), folder)
    if not finished:
        raise InputError(f"No run in {', '.join(map(str, sources))} has finished. Wait for one, or use --resume.")
    return list(finished.values()), list(skipped.values())


def _swept(sources: Sequence[Source]) -> list[dict[str, str]]:
    """Each run's swept values, if one study lists them all.

    A saved problem does not say that it came from `assumptions.predictability=0.5`, only that its loadings differ.
    """
    folders = [source.resolve() for source in sources if isinstance(source, Path)]
    above = folders[0].parents[:MOST_SWEPT_KEYS] if len(folders) == len(sources) else ()
    if study := next((folder for folder in above if (folder / files.STUDY).is_file()), None):
        with suppress(InputError), files.reading(study / files.STUDY):  # the runs are sound without their study
            listed = files.read_manifest(study, files.STUDY)["runs"]
            by_folder = {(study / run["folder"]).resolve(): run["settings"] for run in listed}
            return [{key: str(value) for key, value in by_folder[folder].items()} for folder in folders]
    return [{} for _ in sources]


def _loaded(source: Source) -> Any:
    return loading.load_result(source) if isinstance(source, Path) else source


def _expanded(folder: Path) -> Iterator[Path]:
    """The runs in a folder. One setting of a sweep is a folder of seeds, with no study.json of its own."""
    is_known = (folder / files.MANIFEST).exists() or (folder / files.STUDY).exists()
    seeds = [] if is_known else [path for path in folder.glob("seed-*") if re.fullmatch(r"seed-\d+", path.name)]
    yield from sorted(seeds, key=lambda path: int(path.name.removeprefix("seed-"))) or files.run_folders(folder)


def _portfolios(sources: Sequence[tuple[str, Any]]) -> Gathered:
    """Gather portfolios' runs. Each is read twice, since a large problem's matrices would not fit many times over."""
    policies = (loading.load_policy(run) if isinstance(run, Path) else run.policy for _, run in sources)
    outlines = [(each.assets, frozenset(each.factors), each.horizon, each.relative_to is not None) for each in policies]
    asset_lists, factor_sets, horizons, have_l = zip(*outlines, strict=True)
    if not (assets := _in_common(asset_lists)):
        raise InputError(
            f"The runs in {joined(name for name, _ in sources)} have no asset in common, so there are no weights to "
            "compare. Give runs of the same market; assets are matched by name."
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
    tables: dict[Value, Value] = {}  # so that equal ones are kept once
    for run_name, source in sources:
        result = _loaded(source)
        if not runs and same_factors and result.policy.factors:
            affordable = 2 ** int(math.log2(WEIGHTS_KEPT / max(map(len, asset_lists))))
            count = min(max(affordable, FEWEST_STATES), MOST_STATES)
            times, states = likely_states(result.policy.model, min(horizons), count)
            probe = times, dict(zip(result.policy.factors, states.T, strict=True))
        columns = {name: place for place, name in enumerate(result.policy.assets)}
        shared = [columns[name] for name in assets]
        weights = (result.policy(*probe) if probe else result.policy())[:, shared]
        split = {"liability": np.zeros(len(columns))} | result.policy.split() if any(have_l) else {}
        parts = {part: split[part][shared] for part in PARTS if split}
        settings = flatten(result.problem)
        settings |= {key: tables.setdefault(v, v) for key, v in settings.items() if isinstance(v, SettingsTable)}
        view = view_of(result).without_policy()
        today = np.array([view.today[name] for name in assets])
        placings = over_the_plan(result), at_the_start(result, view.today)
        runs.append(Run(run_name, view, settings, today, np.array(weights), parts, *placings))
    gathered = Gathered(tuple(runs), assets, len(probe[0]) if probe else 0, ())
    return replace(gathered, notes=(*notes, *_notes_on_bases(gathered), *_notes_on_costs(gathered)))


def _notes_on_costs(gathered: Gathered) -> list[str]:
    if not any(run.view.trading for run in gathered.runs):
        return []
    return ["Only the CE after costs allows for trading costs, and it is an estimate. All else is of free trading."]


def _notes_on_bases(gathered: Gathered) -> list[str]:
    """What the certainty equivalents mean, unless they are plain rates, and why they cannot be ranked if so."""
    bases = list(dict.fromkeys(run.view.basis for run in gathered.runs))
    if len(bases) == 1 and gathered.has_one_yardstick:
        return [] if bases[0].is_plain else [bases[0].meaning()]
    notes = []
    if not gathered.has_one_yardstick:
        notes.append(
            "The runs measure wealth against different things (`relative_to`), so the certainty equivalents of "
            "one cannot be ranked against those of another."
        )
    if len({basis.spending for basis in bases}) > 1:
        notes.append("The runs spend in different ways. Each certainty equivalent is a rate before its own spending.")
    return notes


def _diffusions(sources: Sequence[tuple[str, Source]]) -> Gathered:
    """Gather diffusions' runs. A folder has no functions, so only the first action can be compared."""
    results = [_loaded(source) for _, source in sources]
    outlines, views = [Outline.of(each.problem) for each in results], list(map(view_of, results))
    if not (names := _in_common([view.names for view in views])):
        raise InputError(
            f"The runs in {joined(name for name, _ in sources)} have no action in common, so there is nothing to "
            "compare. Give runs of the same model; actions are matched by name."
        )
    actions = np.array([[view.today[name] for name in names] for view in views])
    sizes = np.fmax.reduce(np.abs(actions))  # each action has its own unit
    runs = tuple(
        Run(name, view, flatten_diffusion(outline, outlines), action, action[None] / np.where(sizes > 0, sizes, 1))
        for (name, _), view, outline, action in zip(sources, views, outlines, actions, strict=True)
    )
    notes = []
    if any(len(view.names) > len(names) for view in views):
        notes.append(f"The actions differ, so they are compared on the {counted(len(names), 'action')} in common.")
    if not all(map(outlines[0].has_same_numbers, outlines)):
        notes.append("The horizon, the start or the limits differ, so a change in the functions may go unnamed.")
    return Gathered(runs, names, 0, tuple(notes))


def _in_common(lists: Sequence[Names]) -> Names:
    common = set.intersection(*map(set, lists))
    return tuple(name for name in lists[0] if name in common)
