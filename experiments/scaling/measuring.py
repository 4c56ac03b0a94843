"""Time the iterates of one solve on Ray, job by job."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from scapi.loop.jobs import Job
from scapi.loop.streams import Purpose
from scapi.portfolio.engine import run_loop
from scapi.problem import Problem
from scapi.workers.actors.pool import Pool

T = TypeVar("T")


@dataclass(frozen=True)
class JobCost:
    job: Any
    seconds: float  # from its first shard sent to its last received
    driver_seconds: float  # of the driver's CPU in that time
    bytes_out: int
    bytes_back: int


@dataclass(frozen=True)
class Costs:
    """Of all the iterates. The certificate is left out."""

    iterations: int
    seconds: float
    jobs: list[JobCost]

    @property
    def serial_seconds(self) -> float:
        """While the driver fits, and no actor works."""
        return self.seconds - sum(cost.seconds for cost in self.jobs)


class _Stopwatch:
    def __init__(self, pool: Pool, problem: Problem) -> None:
        self._pool, self._runner = pool, pool.runner(problem)
        self.jobs: list[JobCost] = []

    def _readings(self) -> tuple[float, float, int, int]:
        return time.perf_counter(), time.process_time(), self._pool.traffic.bytes_out, self._pool.traffic.bytes_back

    def map(self, job: Job[T]) -> Iterator[T]:
        before = self._readings()
        yield from self._runner.map(job)
        if getattr(job, "purpose", None) != Purpose.CERTIFICATE:
            seconds, driver, out, back = (now - then for now, then in zip(self._readings(), before, strict=True))
            self.jobs.append(JobCost(job, seconds, driver, int(out), int(back)))


def measure(pool: Pool, problem: Problem) -> Costs:
    stopwatch = _Stopwatch(pool, problem)
    result = run_loop(problem, stopwatch)
    return Costs(result.iterations, result.seconds, stopwatch.jobs)
