"""Run a backtest: chains of refits side by side on shared workers, and then the trading."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from pathlib import Path

from threadpoolctl import threadpool_limits

from scapi.errors import InputError
from scapi.loop.records import Stop
from scapi.outputs.folders.backtest import Folder, claimed, result_files
from scapi.outputs.progress import ProgressDisplay, time_left
from scapi.outputs.tracking.backtest import BacktestTracker
from scapi.portfolio.backtest.outcome import Outcome
from scapi.portfolio.backtest.plan import BacktestPlan
from scapi.portfolio.backtest.refit import Record, Refit, pose, solve
from scapi.portfolio.policy import Policy
from scapi.problem.messages import counted
from scapi.workers.placement import Placement, Workers

FEWEST_AT_ONCE = 2  # chains, so that the workers have shards while the driver fits or calibrates

logger = logging.getLogger("scapi")


def run_backtest(
    plan: BacktestPlan, out: Path | None, resume: bool, placement: Placement, tracker: BacktestTracker | None
) -> tuple[Outcome, Path]:
    say = ProgressDisplay(True).say
    with ExitStack() as stack:
        folder = stack.enter_context(claimed(out, plan, resume))
        if tracker:
            stack.enter_context(tracker)
        stack.enter_context(threadpool_limits(1))  # or the first refit to end would restore the threads for the others
        walk = _Walk(plan, folder, tracker, say)
        say(plan.describe())
        if walk.refits:
            say(f"Resuming {folder.path}: {counted(walk.to_do, 'refit')} still to do")
        # The threads are joined after the workers close, so that none is left waiting for a shard.
        with ExitStack() as threads, placement.start(plan.sample, say, needed=walk.to_do > 0) as workers:
            if tracker:
                tracker.start(folder.path, plan, workers.parameters if walk.to_do else {})
            walk.run(workers, threads)
        outcome = Outcome.of(plan.mandate.history, [walk.refits[start] for start in plan.schedule.traded], plan.rules)
        for name, content in result_files(outcome).items():
            folder.write(name, content)
        if tracker:
            tracker.finish(outcome)
    _warn_of_refits(outcome, plan)
    return outcome, folder.path


class _Walk:
    def __init__(
        self, plan: BacktestPlan, folder: Folder, tracker: BacktestTracker | None, say: Callable[[str], None]
    ) -> None:
        self._plan, self._folder, self._tracker, self._say = plan, folder, tracker, say
        self._numbers = {start: number for number, start in enumerate(plan.schedule.traded, 1)}
        self._stop = Stop()
        self.refits = folder.saved()
        self._done_before = len(self.refits)
        self.to_do = sum(map(len, plan.schedule.chains)) - self._done_before

    def run(self, workers: Workers, threads: ExitStack) -> None:
        self._began = time.monotonic()
        at_once = 1 if self._plan.sample.solver.threads == 1 else FEWEST_AT_ONCE
        pool = ThreadPoolExecutor(max(workers.runs_at_once, at_once), "scapi-refit")
        threads.callback(pool.shutdown, cancel_futures=True)
        try:
            for chain in as_completed([pool.submit(self._chain, each, workers) for each in self._plan.schedule.chains]):
                chain.result()
        finally:
            self._stop.set()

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
        """Only a fault of the data fails a refit. One of the machines stops the backtest, which can be resumed."""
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
