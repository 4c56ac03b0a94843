"""What a comparison keeps of each run, and how that is read from portfolios' runs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from scapi.analysis.factors import likely_states
from scapi.arrays import Array
from scapi.errors import InputError
from scapi.iteration.records import Certificate, Iterate, Result
from scapi.runs import loading
from scapi.runs.comparison.settings import Table, Value, flatten
from scapi.runs.comparison.terms import PORTFOLIO_TERMS, Terms
from scapi.runs.text import counted

MOST_STATES, FEWEST_STATES = 512, 32
WEIGHTS_KEPT = 2**16  # for each run; it sets the number of states for a large problem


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
        kept = {key: tables.setdefault(v, v) if isinstance(v, Table) else v for key, v in run.settings.items()}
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
