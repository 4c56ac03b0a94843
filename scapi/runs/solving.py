"""Put a run together: the problem, a place for its shards, and its observers."""

import logging
import os
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any

from scapi.audit import Design, run_audit
from scapi.errors import InputError
from scapi.iteration.loop import run_loop
from scapi.iteration.records import Observer, Result
from scapi.problem import Problem
from scapi.problem.recipe import Recipe
from scapi.runs.folder import RunFolder
from scapi.runs.placement import Placement, Workers
from scapi.runs.progress import ProgressDisplay
from scapi.runs.resuming import Earlier
from scapi.runs.text import counted
from scapi.runs.tracking import Store, Tracker

logger = logging.getLogger("scapi")


def solve(
    problem: Problem,
    *,
    out: str | os.PathLike[str] | None = None,
    ray: str | None = None,
    workers: int | None = None,
    resume: bool = False,
    audit: bool = False,
    tracking: bool = False,
    progress: bool = False,
    **settings: Any,
) -> Result:
    """Find the optimal policy and certify it. A run that does not converge still returns one: see `Result.status`.

    out: a new or empty folder to save the run in. By default nothing is written.
    ray: "local" for an embedded Ray, or a cluster's address. By default RAY_ADDRESS, or else this process.
    workers: the number of Ray actors. By default as many as fit.
    resume: go on from the last iterate saved in `out`, or start if there is none.
    audit: run the κ audit of `problem.audit` afterwards. It becomes `Result.audit`.
    tracking: log to MLflow, at MLFLOW_TRACKING_URI or in .scapi/ under the working directory.
    progress: show the iterates and the time left on stderr.
    settings: keys of the problem file's `solver:` block, such as `seed=1` or `anchors=4096`.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"solve takes a Problem, not a {type(problem).__name__}. Read a file or an example with load_problem."
        )
    if settings:
        problem = problem.with_settings(**settings)
    if resume and out is None:
        raise InputError("resume=True needs out, the folder of the run to continue.")
    if not isinstance(audit, bool):
        raise InputError("audit is True or False. Its design belongs to the problem: Problem(..., audit={...}).")
    folder = None if out is None else RunFolder(Path(out).expanduser(), problem, resume, audit)
    tracker = Tracker(problem, Store.of_project()) if tracking else None
    return execute(problem, Placement.of(ray, workers), folder, tracker, progress, audit)


def execute(
    problem: Problem,
    placement: Placement,
    folder: RunFolder | None,
    tracker: Tracker | None,
    progress: bool,
    audit: bool = False,
) -> Result:
    """What `solve` and `scapi run` share. The caller keeps the folder and the tracker, to say where things went."""
    require_possible(problem, audit)
    with ExitStack() as stack:
        stack.enter_context(folder or nullcontext())
        stack.enter_context(tracker or nullcontext())
        display = stack.enter_context(ProgressDisplay(progress))
        display.say(f"Solving {describe(problem)}")
        warn_of_percentages(problem)
        earlier = folder.earlier if folder else Earlier()
        if folder and earlier.is_finished(audit):
            display.say(f"{folder.path} is finished already")
        elif folder and earlier.result:
            display.say(f"{folder.path} is solved already, and has {counted(len(earlier.banks), 'bank')} of its audit")
        elif folder and earlier.state:
            display.say(f"Resuming {folder.path} after iterate {len(earlier.iterates)}")
        workers = stack.enter_context(placement.start(problem, display.say, needed=not earlier.is_finished(audit)))
        result = run_on(workers, problem, folder, tracker, audit, display.watcher())
    warn_unless_converged(result, "The run")
    return result


def require_possible(problem: Problem, audit: bool) -> None:
    """Refuse, before any work, an audit or a reference that does not apply."""
    if audit:
        Design.of(problem)
    if problem.solver.reference != "none":
        from scapi import reference

        try:
            reference.choose(problem, problem.solver.reference)
        except InputError as error:
            raise InputError(f"{problem.name}: solver.reference: {error}") from None


def run_on(
    workers: Workers,
    problem: Problem,
    folder: RunFolder | None,
    tracker: Tracker | None,
    audit: bool,
    *watchers: Observer,
) -> Result:
    """One run, with its folder and tracker already entered."""
    earlier = folder.earlier if folder else Earlier()
    if tracker:
        placement = {} if earlier.is_finished(audit) else workers.parameters
        tracker.start(folder.path if folder else None, placement, earlier.iterates, earlier.banks)
    listeners = [*filter(None, (tracker, *watchers))]
    if earlier.result:
        for observer in listeners:  # the run may have been stopped before MLflow had it all
            observer.on_result(earlier.result)
        if earlier.is_finished(audit):
            return earlier.result
    # The folder comes first, so that each iterate, bank and result is on disk before anything else can fail.
    observers = [folder, *listeners] if folder else listeners
    with workers.runner(problem) as runner:
        result = earlier.result or run_loop(problem, runner, observers, earlier.state)
        return run_audit(result, runner, observers, earlier.banks) if audit else result


def warn_of_percentages(problem: Problem) -> None:
    market = problem.market
    long_run = market.excess_return + market.loadings @ market.factor_mean
    if abs(long_run[largest := abs(long_run).argmax()]) > 1:
        logger.warning(
            "market.excess_return: %s is expected to earn %.0f%% a year. If the numbers are percentages, "
            "write 5%% or 0.05, not 5.",
            market.assets[largest],
            100 * long_run[largest],
        )


def warn_unless_converged(result: Result, subject: str) -> None:
    if result.status == "converged":
        return
    advice = "Raise solver.iterations; with --resume it goes on from here"
    recipe = Recipe.of(result.problem.solver)
    if recipe.pooled:
        advice = (
            f"With solver.evaluation at {recipe.settings.evaluation} no run does, as only the first policy is simulated"
        )
    if result.iterations < recipe.iterations:
        advice = "Its paths overflowed: raise solver.steps, shorten the horizon, or bound the positions"
    logger.warning(
        "%s did not converge in %s. Its policy is feasible, and the certificate says how far off it may be. %s.",
        subject,
        counted(result.iterations, "iteration"),
        advice,
    )


def describe(problem: Problem) -> str:
    market, investor = problem.market, problem.investor
    return (
        f"{problem.name}: {counted(len(market.assets), 'asset')}, {counted(len(market.factors), 'factor')}, "
        f"a {investor.horizon:g}-year horizon, risk aversion {investor.risk_aversion:g}"
    )
