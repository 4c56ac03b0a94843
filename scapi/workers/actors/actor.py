"""What runs inside each Ray actor."""

import pickle
import time
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import ray

from scapi.errors import ScapiError
from scapi.loop.jobs import Job
from scapi.workers.local import Engine, Worker, gpu_count

KEPT = 32  # problems, and jobs


class ShardActor:
    """Keeps the latest problems and jobs. They change no result, so any actor can run any batch."""

    def __init__(self, threads: int, engine: Engine) -> None:
        self._threads, self._engine = threads, engine
        # The threads of a Worker that is dropped end by themselves.
        self._worker = lru_cache(KEPT)(self._new_worker)
        self._job = lru_cache(KEPT)(_unpack)

    def warm_up(self, problem: ray.ObjectRef) -> bool:
        """Whether the device is there."""
        if self._engine[1] == "cuda" and not gpu_count():
            return False
        self._worker(problem)
        return True

    def run(self, parcels: Sequence[ray.ObjectRef], indices: range) -> tuple[bytes, float]:
        """Return the shards' results and the seconds they took."""
        worker = self._worker(parcels[0])
        job: Job[Any] = self._job(parcels[1])
        start = time.perf_counter()
        try:
            results = worker.run(job, indices)
        except RuntimeError as error:
            if "CUDA out of memory" not in str(error):
                raise
            raise ScapiError("A GPU ran out of memory. Lower solver.threads, or set solver.device=cpu.") from error
        return pickle.dumps(results, pickle.HIGHEST_PROTOCOL), time.perf_counter() - start

    def _new_worker(self, problem: ray.ObjectRef) -> Worker:
        worker = Worker(_unpack(problem), self._threads, self._engine)
        worker.warm_up()
        return worker


def _unpack(parcel: ray.ObjectRef) -> Any:
    return pickle.loads(ray.get(parcel))
