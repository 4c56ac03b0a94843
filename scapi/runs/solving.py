"""Put a run together: the problem, a place for its shards, and its observers."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from numbers import Integral
from pathlib import Path
from typing import Any

from scapi.adjoints.backend import choose
from scapi.errors import InputError
from scapi.iteration.loop import run_loop
from scapi.iteration.records import Result
from scapi.problem import Problem
from scapi.runs.folder import RunFolder
from scapi.runs.progress import ProgressDisplay
from scapi.runs.store import Store
from scapi.runs.text import counted
from scapi.runs.tracking import Tracker
from scapi.shards.runner import Runner
from scapi.shards.worker import Worker, available_cores

logger = logging.getLogger("scapi")


def solve(
    problem: Problem,
    *,
    out: str | os.PathLike[str] | None = None,
    ray: str | None = None,
    workers: int | None = None,
    tracking: bool = False,
    progress: bool = False,
    **settings: Any,
) -> Result:
    """Find the optimal policy and certify it. A run that does not converge still returns one: see `Result.status`.

    out: a new or empty folder to save the run in. By default nothing is written.
    ray: "local" for an embedded Ray, or a cluster's address. By default RAY_ADDRESS, or else this process.
    workers: the number of Ray actors. By default as many as fit.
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
    return execute(
        problem,
        folder=None if out is None else RunFolder.at(Path(out).expanduser(), problem),
        tracker=Tracker(problem, Store.of_project()) if tracking else None,
        ray=ray,
        workers=workers,
        progress=progress,
    )


def execute(
    problem: Problem,
    *,
    folder: RunFolder | None,
    tracker: Tracker | None,
    ray: str | None,
    workers: int | None,
    progress: bool,
) -> Result:
    """What `solve` and `scapi run` share. The caller keeps the folder and the tracker, to say where things went."""
    with folder or nullcontext(), ExitStack() as stack:
        address = _ray_address(ray, workers)
        backend, device = choose(problem.solver)
        if tracker:
            stack.enter_context(tracker)
        display = stack.enter_context(ProgressDisplay(progress))
        display.say(_describe(problem))
        runner, placement = stack.enter_context(_runner(problem, address, workers, display))
        if tracker:
            tracker.start(folder.path if folder else None, {**placement, "backend": backend, "device": device})
        display.start_clock()
        # The folder comes first, so that the result is on disk before anything else can fail.
        result = run_loop(problem, runner, [observer for observer in (folder, tracker, display) if observer])
    if result.status != "converged":
        logger.warning(
            "The run did not converge in %s. Its policy is feasible and its certificate holds. "
            "To get closer, raise solver.iterations or solver.anchors, or lower solver.gain.",
            counted(result.iterations, "iteration"),
        )
    return result


def _ray_address(ray: str | None, workers: int | None) -> str | None:
    if ray is not None and not (isinstance(ray, str) and ray):
        raise InputError(f"{ray!r} is not a Ray address. Give local, auto, or the head's HOST:PORT.")
    address = ray or os.environ.get("RAY_ADDRESS") or None
    if workers is not None:
        if not isinstance(workers, Integral) or workers < 1:
            raise InputError(f"--workers must be a whole number of at least 1, not {workers!r}.")
        if address is None:
            raise InputError("--workers counts Ray actors. Add --ray local, or set solver.threads for this process.")
    return address


@contextmanager
def _runner(
    problem: Problem, address: str | None, workers: int | None, display: ProgressDisplay
) -> Iterator[tuple[Runner, dict[str, object]]]:
    """Yield a warm runner and what it is made of. A problem without factors has no shards, so it starts nothing."""
    has_shards = len(problem.market.factors) > 0
    if address and has_shards:
        from scapi.shards.ray_runner import ray_runner

        display.say("Starting an embedded Ray" if address == "local" else f"Joining the Ray cluster at {address}")
        with ray_runner(problem, address, workers) as runner:
            display.say(f"Running on {counted(len(runner.actors), 'Ray actor')}")
            yield runner, {"ray": address, "workers": len(runner.actors)}
        return
    threads = problem.solver.threads or available_cores()
    with Worker(problem, threads) as worker:
        if has_shards:
            display.say(f"Running in this process on {counted(threads, 'thread')}")
            worker.warm_up()
        yield worker, {"ray": "none", "workers": 1}


def _describe(problem: Problem) -> str:
    market, investor = problem.market, problem.investor
    return (
        f"Solving {problem.name}: {counted(len(market.assets), 'asset')}, {counted(len(market.factors), 'factor')}, "
        f"a {investor.horizon:g}-year horizon, risk aversion {investor.risk_aversion:g}"
    )
