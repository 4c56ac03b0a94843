"""Jobs and runners: the seam between an engine and whoever simulates its paths.

A job is a numbered list of shards. A shard's size depends on the job alone, never on the workers, so a seed gives
the same result on any cluster, and a worker's memory is bounded.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Protocol, TypeVar

from scapi.loop.records import Observer, Progress, Stage

T_co = TypeVar("T_co", covariant=True)

SHARD_PATHS, MOST_SHARD_PATHS = 2048, 8192
SHARD_GROUPS = 64  # where each has many paths, a shard grows to hold this many
SHARD_NORMALS = 2**24  # the most random numbers that a shard draws

T = TypeVar("T")


class Job(Protocol[T_co]):
    """Work that is cut into shards, and small enough to send to every worker. Any worker can redo any shard."""

    @property
    def path_steps(self) -> int: ...

    def __len__(self) -> int: ...

    def run(self, index: int, backend: Any) -> T_co:
        """Return the shard's estimates, a pure function of the job, the index and the problem.

        backend: a portfolio's `Backend`, or the `Diffusion` itself.
        """


class Runner(Protocol):
    """Whatever runs the jobs of one problem: this process's threads, or Ray actors."""

    def map(self, job: Job[T_co]) -> Iterator[T_co]:
        """Yield each shard's result in index order, with a bounded number of results in flight."""


def groups_per_shard(paths_each: int, steps: int, factors: int) -> int:
    """How many groups of paths (an anchor's, or one pair) fit. A power of two, which suits Sobol points."""
    paths = min(max(SHARD_PATHS, SHARD_GROUPS * paths_each), MOST_SHARD_PATHS)
    fitting = min(paths, SHARD_NORMALS // (steps * factors)) // paths_each
    return 1 << max(fitting.bit_length() - 1, 1)


class MeteredRunner:
    """A runner that counts path-steps, and tells the observers how much is done as each shard comes back."""

    def __init__(self, runner: Runner, observers: Sequence[Observer]) -> None:
        self._runner, self._observers = runner, observers
        self._stage: Stage = "iterating"
        self._expected = 0.0
        self.path_steps = 0

    def expect(self, stage: Stage, path_steps_left: float) -> None:
        """Begin a stage, with a new guess at the work that remains."""
        self._stage, self._expected = stage, self.path_steps + path_steps_left

    def map(self, job: Job[T]) -> Iterator[T]:
        before, cost = self.path_steps, job.path_steps
        self.path_steps += cost
        self._expected = max(self._expected, self.path_steps)
        for count, result in enumerate(self._runner.map(job), 1):
            progress = Progress(self._stage, (before + cost * count / len(job)) / self._expected)
            for observer in self._observers:
                observer.on_progress(progress)
            yield result
