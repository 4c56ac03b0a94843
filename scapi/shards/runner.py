"""The seam between the loop and whoever runs its shards."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Protocol, TypeVar

T_co = TypeVar("T_co", covariant=True)


class Job(Protocol[T_co]):
    """A numbered list of shards, small enough to send to every worker. Any worker can redo any shard."""

    @property
    def path_steps(self) -> int: ...

    def __len__(self) -> int: ...

    def run(self, index: int, backend: Any) -> T_co:
        """Return the shard's estimates, a pure function of the job, the index and the problem.

        backend: a portfolio's `Backend`, or the `Diffusion` itself.
        """


class Runner(Protocol):
    """Holds the workers of one problem."""

    def map(self, job: Job[T_co]) -> Iterator[T_co]:
        """Yield each shard's result in index order, with a bounded number of results in flight."""
