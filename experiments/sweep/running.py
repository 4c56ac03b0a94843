"""Solves and judges in child processes, so that a run that never ends, or kills its process, is only counted."""

import functools
import logging
import signal
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import get_context
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

import scapi
from experiments.sweep.draws import Draw
from experiments.sweep.model import Document
from experiments.sweep.verdicts import Outcome, Verdict, settle

MOST_SECONDS, CUT_OFF = 30.0, 60.0  # of CPU
PATIENCE = 20  # times the cut-off, by the clock, for a solve that hangs without using the CPU
SOLVING, JUDGING = "solving", "judging"

Outcomes = dict[str, Outcome]  # by the name of the run
Settings = dict[str, Any] | None  # of the solver; None runs the judges alone


def runs_of(problem: Draw) -> dict[str, Settings]:
    """The default run, and one stopped after 1 to 3 iterates, in a cycle that is independent of the problem's kind."""
    return {"full": {}, "stopped": {"iterations": 1 + problem.number // 6 % 3}}


def no_solve(problem: Draw) -> dict[str, Settings]:
    """In place of `runs_of`: the judges alone, which fills their cache."""
    return {"full": None}


def sweep(
    problems: Sequence[Draw],
    cache: Path | None,
    jobs: int = 1,
    runs: Callable[[Draw], dict[str, Settings]] = runs_of,
    cut_off: float = CUT_OFF,
) -> Iterator[tuple[Draw, Outcomes]]:
    """Each problem with the outcomes of its runs, in order."""
    children = [Child() for _ in range(jobs)]
    idle: SimpleQueue[Child] = SimpleQueue()
    for child in children:
        idle.put(child)

    def outcomes(problem: Draw) -> Outcomes:
        child = idle.get()
        try:
            return {name: child.run(problem.document, each, cache, cut_off) for name, each in runs(problem).items()}
        finally:
            idle.put(child)

    threads = ThreadPoolExecutor(jobs)
    try:
        yield from zip(problems, threads.map(outcomes, problems), strict=True)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for child in children:
            child.close()


class Child:
    """A process that takes one run at a time. It is replaced when it dies or is cut off."""

    def __init__(self) -> None:
        self._process: BaseProcess | None = None
        self._is_closed = False

    def run(self, document: Document, settings: Settings, cache: Path | None, cut_off: float = CUT_OFF) -> Outcome:
        if self._is_closed:
            raise RuntimeError("The sweep has ended.")
        if self._process is None or not self._process.is_alive():
            context = get_context("spawn")
            self._pipe, far_end = context.Pipe()
            self._process = context.Process(target=_serve, args=(far_end,), daemon=True)
            self._process.start()
            far_end.close()
        process, watched = self._process, psutil.Process(self._process.pid)
        try:
            self._pipe.send((document, settings, cache))
            while not isinstance(message := self._pipe.recv(), Outcome):
                began, deadline = sum(watched.cpu_times()[:2]), time.monotonic() + PATIENCE * cut_off
                while message == SOLVING and not self._pipe.poll(min(0.25, cut_off / 4)):
                    if (seconds := sum(watched.cpu_times()[:2]) - began) > cut_off or time.monotonic() > deadline:
                        process.kill()
                        process.join()
                        return Outcome([(Verdict.OVER_TIME, f"cut off after {seconds:.0f} s")], {"seconds": seconds})
        except (EOFError, OSError, psutil.NoSuchProcess):
            process.join()
            return Outcome([(Verdict.CRASH, f"the process ended with status {process.exitcode}")])
        return message

    def close(self) -> None:
        self._is_closed = True
        if self._process is not None:
            self._process.kill()
            self._process.join()


def attempt(document: Document, settings: Settings, cache: Path | None, tell: Callable[[str], None]) -> Outcome:
    """One run and its outcome. `tell` hears when the solve begins and when it ends."""
    if settings is None:
        return settle(document, None, cache)
    try:
        problem = scapi.Problem(
            scapi.Market(**document["market"]),
            scapi.Investor(**document["investor"]),
            scapi.Constraints(**document.get("constraints", {})),
            solver=document.get("solver", {}),
        )
        tell(SOLVING)
        began = time.process_time()
        result = scapi.solve(problem, threads=1, **settings)
        seconds = time.process_time() - began
        tell(JUDGING)
        outcome = settle(document, result, cache)  # which calls the policy, and that can raise too
    except Exception as error:
        is_refusal = isinstance(error, scapi.InputError) and "the value is infinite" in str(error)
        place = traceback.extract_tb(error.__traceback__)[-1]
        reason = f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}: {error}"
        return Outcome([(Verdict.REFUSED if is_refusal else Verdict.CRASH, reason)])
    if "iterations" in settings:
        outcome.findings = [finding for finding in outcome.findings if finding[0] != Verdict.NOT_CONVERGED]
    if seconds > MOST_SECONDS:
        outcome.findings.append((Verdict.OVER_TIME, f"{seconds:.0f} s"))
    outcome.figures["seconds"] = seconds
    return outcome


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its children
    logging.getLogger("scapi").setLevel(logging.ERROR)
    while True:
        try:
            document, settings, cache = pipe.recv()
        except EOFError:
            return
        if settings is not None:
            _warm_up()
        with threadpool_limits(1):
            pipe.send(attempt(document, settings, cache, pipe.send))


@functools.cache
def _warm_up() -> None:
    """Loads the kernels and the lazy imports, which are no part of a solve's time."""
    for example in "one-factor", "stocks-bonds":
        for damping in "field", "action":  # the second kernel also values a policy under a guide of its own
            scapi.solve(scapi.load_problem(example), threads=1, iterations=2, certificate_paths=256, damping=damping)
