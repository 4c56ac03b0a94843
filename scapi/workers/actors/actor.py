"""What runs inside each Ray actor."""

import pickle
import time
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import ray

from scapi.errors import ScapiError
from scapi.loop.jobs import Job
from scapi.workers.local import BackendName, Worker, gpu_count

KEPT = 32  # problems that an actor caches, and as many jobs


class ShardActor:
    """Runs batches of shards. It caches problems and jobs, which changes no result: any actor can run any batch."""

    def __init__(self, threads: int, backend: BackendName, device: str) -> None:
        self._threads, self._backend, self._device = threads, backend, device
        # The threads of a Worker that is dropped end by themselves.
        self._worker = lru_cache(KEPT)(self._new_worker)
        self._job = lru_cache(KEPT)(_fetch)

    def warm_up(self, problem: ray.ObjectRef) -> bool:
        """Load the problem and its kernels. Returns False if the actor's GPU is missing."""
        if self._device == "cuda" and not gpu_count():
            return False
        self._worker(problem)
        return True

    def run(self, payloads: Sequence[ray.ObjectRef], indices: range) -> tuple[bytes, float]:
        """Return the shards' pickled results and the seconds they took. payloads: the problem, then the job."""
        worker = self._worker(payloads[0])
        job: Job[Any] = self._job(payloads[1])
        start = time.perf_counter()
        try:
            results = list(worker.run(job, indices))
        except RuntimeError as error:
            if "CUDA out of memory" not in str(error):
                raise
            raise ScapiError("A GPU ran out of memory. Lower solver.threads, or set solver.device=cpu.") from error
        return pickle.dumps(results, pickle.HIGHEST_PROTOCOL), time.perf_counter() - start

    def _new_worker(self, problem: ray.ObjectRef) -> Worker:
        worker = Worker(_fetch(problem), self._threads, (self._backend, self._device))
        worker.warm_up()
        return worker


def _fetch(payload: ray.ObjectRef) -> Any:
    return pickle.loads(ray.get(payload))
