"""Run a backtest: chains of refits side by side on shared workers, and then the trading."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import nullcontext
from pathlib import Path

from threadpoolctl import threadpool_limits

from scapi.errors import InputError
from scapi.loop.records import Stop
from scapi.outputs.folders.backtest import BacktestFolder, claimed, result_files
from scapi.outputs.progress import ProgressDisplay, time_left
from scapi.outputs.tracking.backtest import BacktestTracker
from scapi.portfolio.backtest.outcome import Outcome
from scapi.portfolio.backtest.plan import BacktestPlan
from scapi.portfolio.backtest.refit import Record, Refit, pose, solve
from scapi.portfolio.policy import Policy
from scapi.problem.messages import counted
from scapi.runs.side_by_side import side_by_side
from scapi.workers.placement import Placement, Workers

FEWEST_AT_ONCE = 2  # chains, so that the workers have shards while the driver fits or calibrates

logger = logging.getLogger("scapi")


def run_backtest(
    plan: BacktestPlan, out: Path | None, resume: bool, placement: Placement, tracker: BacktestTracker | None
) -> tuple[Outcome, Path]:
    """Do the refits that the folder lacks, trade on them all, and save the outcome. Returns it and the folder."""
    say, fewest = ProgressDisplay(True).say, 1 if plan.sample.solver.threads == 1 else FEWEST_AT_ONCE
    # With one BLAS thread, the traded weights round alike on any number of cores.
    with claimed(out, plan, resume) as folder, tracker or nullcontext(), threadpool_limits(1):
        walk = _Walk(plan, folder, tracker, say)
        say(plan.describe())
        for warning in plan.warnings:
            logger.warning(warning)
        if walk.refits:
            say(f"Resuming {folder.path}: {counted(walk.to_do, 'refit')} still to do")
        with side_by_side(placement, plan.sample, say, walk.to_do > 0, fewest) as (workers, threads, stop):
            if tracker:
                tracker.start(folder.path, plan, workers.parameters if walk.to_do else {})
            walk.run(workers, threads, stop)
        outcome = Outcome.of(plan.mandate.history, [walk.refits[start] for start in plan.schedule.traded], plan.rules)
        folder.write_all(result_files(outcome))
        if tracker:
            tracker.finish(outcome)
    _warn_of_refits(outcome, plan)
    return outcome, folder.path


class _Walk:
    """The refits of a backtest. Chains go side by side, and within one each refit starts from the one before."""

    def __init__(
        self, plan: BacktestPlan, folder: BacktestFolder, tracker: BacktestTracker | None, say: Callable[[str], None]
    ) -> None:
        self._plan, self._folder, self._tracker, self._say = plan, folder, tracker, say
        self._numbers = {start: number for number, start in enumerate(plan.schedule.traded, 1)}
        self.refits = folder.saved()
        self._done_before = len(self.refits)
        self.to_do = sum(map(len, plan.schedule.chains)) - self._done_before

    def run(self, workers: Workers, threads: ThreadPoolExecutor, stop: Stop) -> None:
        self._began, self._stop = time.monotonic(), stop
        for chain in as_completed([threads.submit(self._chain, each, workers) for each in self._plan.schedule.chains]):
            chain.result()

    def _chain(self, starts: tuple[int, ...], workers: Workers) -> None:
        earlier = None
        for start in starts:
            self._stop.raise_if_set()
            if not (refit := self.refits.get(start)):
                self.refits[start] = refit = self._refit(start, earlier, workers)
                self._folder.save(refit)
                self._report(refit)
            if self._tracker and start in self._numbers:
                self._tracker.on_refit(self._numbers[start], refit.record)
            if refit.fitted and refit.record.status == "converged":
                earlier = refit.fitted.policy

    def _refit(self, start: int, earlier: Policy | None, workers: Workers) -> Refit:
        """Calibrate and solve. A fault of the data fails this refit; one of the machines stops the backtest."""
        try:
            posed = pose(self._plan.mandate, start, self._plan.rules.window)
        except InputError as error:
            return Refit(start, Record("failed", note=str(error)), None)
        with workers.runner(posed.problem) as runner:
            return solve(posed, runner, earlier, [self._stop])

    def _report(self, refit: Refit) -> None:
        record, done = refit.record, len(self.refits) - self._done_before
        verdict = record.status.replace("_", " ")
        if record.iterations:
            verdict += f", {counted(record.iterations, 'iteration')}, {record.seconds:.1f} s"
        if refit.start not in self._numbers:
            verdict = f"not traded, only a start for the next ({verdict if refit.fitted else 'too early to fit'})"
        left = f", {time_left(time.monotonic() - self._began, done / self.to_do)}" if done < self.to_do else ""
        self._say(f"refit {self._plan.date(refit.start)}: {verdict}; {done} of {self.to_do} done{left}")


def _warn_of_refits(outcome: Outcome, plan: BacktestPlan) -> None:
    for refit in outcome.refits:
        date = plan.date(refit.start)
        if refit.record.status == "failed":
            rule = "the test starts later" if refit.start < outcome.first else "the one before it stays in use"
            logger.warning("The refit of %s failed, so %s: %s", date, rule, refit.record.note)
        elif refit.record.status == "not_converged":
            ran_out = (refit.record.iterations or 0) >= plan.sample.solver.iterations
            advice = "Raise solver.iterations." if ran_out else "Its paths overflowed: limit the weights."
            logger.warning("The refit of %s did not converge. Its policy is feasible, and was traded. %s", date, advice)
