"""What runs inside each Ray actor.

Problems, jobs and results travel as pickles of our own. Ray would hand their arrays over read-only, and Numba compiles
a second copy of a kernel for such arrays.
"""

import pickle
import time
from typing import Any

import ray

from scapi.shards.runner import Job
from scapi.shards.worker import Worker


class ShardActor:
    """Holds a Worker and the latest job. Neither changes a result, so any actor can run any batch."""

    def __init__(self, problem: bytes, threads: int) -> None:
        self._worker = Worker(pickle.loads(problem), threads)
        self._problem, self._threads = problem, threads
        self._jobs: dict[str, tuple[bytes, Job[Any]]] = {}

    def warm_up(self) -> None:
        self._worker.warm_up()

    def run(self, job: list[ray.ObjectRef], indices: range) -> tuple[bytes, float]:
        """Return the shards' results and the seconds they took. The list keeps Ray from fetching the job each time."""
        key = job[0].hex()
        if key not in self._jobs:
            self._jobs = {key: pickle.loads(ray.get(job[0]))}
        problem, shards = self._jobs[key]
        if problem != self._problem:
            self._problem, self._worker = problem, Worker(pickle.loads(problem), self._threads)
        start = time.perf_counter()
        results = self._worker.run(shards, indices)
        return pickle.dumps(results, pickle.HIGHEST_PROTOCOL), time.perf_counter() - start
