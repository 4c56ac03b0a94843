"""Run a plan's runs side by side, each in a folder and an MLflow run of its own, and compare them."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from threadpoolctl import threadpool_limits

from scapi.errors import InputError, ScapiError
from scapi.iteration.records import Status
from scapi.runs import files, loading
from scapi.runs.claims import Claim
from scapi.runs.comparison import Comparison, compare
from scapi.runs.folder import RunFolder
from scapi.runs.kinds import kind_of
from scapi.runs.placement import Placement, Workers
from scapi.runs.plan import Plan, PlannedRun
from scapi.runs.progress import ProgressDisplay
from scapi.runs.resuming import read_earlier
from scapi.runs.solving import run_on
from scapi.runs.stopping import Stop
from scapi.runs.text import counted
from scapi.runs.tracking import StudyTracker, Tracker

logger = logging.getLogger("scapi")


@dataclass(frozen=True)
class Outcome:
    folder: Path
    statuses: dict[str, Status | None]  # by run; None if it failed
    comparison: Comparison | None  # of those that finished


def run_study(plan: Plan, out: Path | None, resume: bool, placement: Placement, parent: StudyTracker | None) -> Outcome:
    """A run that fails is reported, and the rest go on."""
    kind = kind_of(plan.runs[0].problem)
    for run in plan.runs:
        kind.require_possible(run.problem, plan.audit)
    claim = Claim.of(out, plan.name, files.STUDY, resume)
    with ExitStack() as stack:
        stack.callback(claim.give_back)
        stack.enter_context(claim.locked())
        finished = set() if claim.is_new else _finished_runs(claim.path, plan)
        runs = [{"folder": run.folder, "settings": run.settings} for run in plan.runs]
        claim.write(files.STUDY, files.manifest_file(plan.name, runs=runs, params=plan.params))
        if parent:
            stack.enter_context(parent)
        display = stack.enter_context(ProgressDisplay(True, len(plan.runs), plan.audit))
        display.say(f"Solving {counted(len(plan.runs), 'run')} of {kind.describe(plan.runs[0].problem)}")
        kind.warn_of_input(plan.runs[0].problem)
        stack.enter_context(threadpool_limits(1))  # or the first run to end would restore the threads for the others
        statuses: dict[str, Status | None] = {}
        for _, members in groupby(sorted(plan.runs, key=_worker_settings), _worker_settings):
            alike = list(members)
            needed = any(run.folder not in finished for run in alike)
            with ExitStack() as threads, placement.start(alike[0].problem, display.say, needed) as workers:
                if parent and not statuses:
                    parent.start(claim.path, plan.params)
                statuses |= _Runs(claim.path, workers, parent, display, plan.audit).run(alike, threads)
        done = [claim.path / run.folder for run in plan.runs if statuses[run.folder]]
        comparison = compare(done) if done else None
        if comparison:
            for name, content in comparison.files().items():
                claim.write(name, content)
            if parent:
                parent.finish(comparison.metrics())
    return Outcome(claim.path, statuses, comparison)


class _Runs:
    """Runs that share their workers."""

    def __init__(
        self, study: Path, workers: Workers, parent: StudyTracker | None, display: ProgressDisplay, audit: bool
    ) -> None:
        self._study, self._workers, self._parent, self._display = study, workers, parent, display
        self._audit, self._stop = audit, Stop()

    def run(self, runs: list[PlannedRun], threads: ExitStack) -> dict[str, Status | None]:
        """The threads are joined when `threads` closes, after the workers, so that none is left waiting for a shard."""
        pool = ThreadPoolExecutor(self._workers.runs_at_once, "scapi-run")
        threads.callback(pool.shutdown, cancel_futures=True)
        try:
            futures: dict[str, Future[Status | None]] = {run.folder: pool.submit(self._run_one, run) for run in runs}
            return {folder: future.result() for folder, future in futures.items()}
        finally:
            self._stop.set()

    def _run_one(self, run: PlannedRun) -> Status | None:
        self._stop.raise_if_set()
        folder = RunFolder(self._study / run.folder, run.problem, resume=True, audit=self._audit)
        tracker = Tracker(run.problem, self._parent.store, self._parent) if self._parent else None
        try:
            with folder, tracker or nullcontext():
                try:
                    result = run_on(
                        self._workers,
                        run.problem,
                        folder,
                        tracker,
                        self._audit,
                        self._display.watcher(run.folder),
                        self._stop,
                    )
                except ScapiError:
                    self._stop.raise_if_set()  # then the workers are gone because the study was stopped
                    raise
        except ScapiError as error:
            logger.warning("%s failed: %s", run.folder, error)
            return None
        kind_of(run.problem).warn_of_outcome(result, run.folder)
        return result.status


def _worker_settings(run: PlannedRun) -> tuple[int, str, str]:
    solver = run.problem.solver
    return solver.threads or 0, solver.backend, solver.device


def _finished_runs(study: Path, plan: Plan) -> set[str]:
    """Checks every earlier run before any goes on. A resumed study may gain runs, but lose none that has started."""
    planned = {study / run.folder for run in plan.runs}
    just_claimed = not (study / files.STUDY).stat().st_size and not any(path.is_dir() for path in study.iterdir())
    for folder in [] if just_claimed else loading.run_folders(study):
        if folder not in planned and folder.exists():
            raise InputError(
                f"--resume: {study} holds {folder.relative_to(study)}, which is not among these runs. "
                "Give the same --seeds and --sweep as before, with more values if you like, or another --out."
            )
    started = [run for run in plan.runs if (study / run.folder).is_dir()]
    return {
        run.folder
        for run in started
        if read_earlier(study / run.folder, run.problem, plan.audit).is_finished(plan.audit)
    }
