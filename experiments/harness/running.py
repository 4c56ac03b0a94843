"""Run the trials of a study that its folder lacks, then write its tables and figure."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

from experiments.declaring import Study
from experiments.harness import tables, trials
from experiments.harness.attempt import attempt
from experiments.harness.figure import draw
from experiments.harness.results import Results
from experiments.harness.tracker import Parent
from experiments.harness.trials import Outcome, Trial
from scapi.errors import InputError, ScapiError
from scapi.loop.records import Stop
from scapi.outputs.folders import files
from scapi.outputs.folders.claims import Claim
from scapi.outputs.tracking.store import Store
from scapi.workers.placement import Placement, Workers

MANIFEST, FIGURE = "experiment.json", "figure.png"
FEWEST_AT_ONCE = 2  # trials; fitting, training and measuring each keep only one core busy


def run_study(
    study: Study, folder: Path, placement: Placement, store: Store | None, say: Callable[[str], None]
) -> Results:
    """The folder's name is the study's. A trial that fails is reported, and the rest go on."""
    claim, planned = Claim.of(folder, folder.name, MANIFEST, resume=True), trials.trials_of(study)
    with ExitStack() as stack:
        stack.callback(claim.give_back)
        stack.enter_context(claim.locked())
        saved = [trial.saved(folder) for trial in planned]
        claim.write(MANIFEST, files.json_file({"format": trials.FORMAT, "name": folder.name}))
        left = [trial for trial, outcome in zip(planned, saved, strict=True) if not outcome]
        say(f"{folder.name}: {len(left)} of {len(planned)} trials to run")

        parent = stack.enter_context(Parent(store, folder.name)) if store else None
        stack.enter_context(threadpool_limits(1))  # or the first trial to end would restore the threads for the others
        # The threads are joined after the workers are gone, so that none is left waiting for a shard.
        threads = stack.enter_context(ExitStack())
        workers = _start_workers(stack, left, placement, say)
        if parent:
            parent.start(folder, {"study": folder.name, "question": study.question, "seeds": study.seeds})
        pool = ThreadPoolExecutor(max(workers.runs_at_once if workers else 1, FEWEST_AT_ONCE), "trial")
        threads.callback(pool.shutdown, cancel_futures=True)
        bench = _Bench(folder, workers, parent, say, Stop())
        stack.callback(bench.stop.set)
        results = Results(study, list(zip(planned, pool.map(bench.run, planned, saved), strict=True)))

        for name, content in tables.files_of(results).items():
            claim.write(name, content)
        claim.write(FIGURE, draw(results))
        if parent:
            parent.finish(tables.metrics_of(results))
    return results


def _start_workers(
    stack: ExitStack, left: list[Trial], placement: Placement, say: Callable[[str], None]
) -> Workers | None:
    """For the first problem that can be built. An arm whose problem cannot fails by itself, when its turn comes."""
    for trial in left:
        problem = None
        with suppress(InputError):
            problem = trial.arm.build(0) if trial.arm.solves else None
        if problem:
            return stack.enter_context(placement.start(problem, say))
    return None


@dataclass(frozen=True)
class _Bench:
    study: Path
    workers: Workers | None
    parent: Parent | None
    say: Callable[[str], None]
    stop: Stop

    def run(self, trial: Trial, saved: Outcome | None) -> Outcome:
        self.stop.raise_if_set()
        folder = self.study / trial.folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ScapiError(f"Could not make {folder}: {error.strerror}. Make room there, and run again.") from error
        with self.parent.child(trial, folder) if self.parent else nullcontext() as child:
            outcome = saved or attempt(trial, self.workers, self.stop, *filter(None, [child]))
            if outcome.status == "failed":
                self.stop.raise_if_set()  # then the workers are gone because the study was stopped
            if not saved:
                Claim(folder, trials.FILE, None).write(trials.FILE, trial.file(outcome))
                ending = f"{outcome.seconds:.1f} s" if outcome.status == "done" else f"failed: {outcome.error}"
                self.say(f"  {trial.label}: {ending}")
            if child:
                if saved:
                    child.replay(saved)
                child.finish(outcome)
        return outcome
