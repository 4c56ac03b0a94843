"""Runs shards on this process's threads: the whole runner without Ray, and the inside of each actor with it."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from scapi.loop.jobs import Job
from scapi.numerics.fields.field import Field
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths.backends import choose, open_backend
from scapi.portfolio.paths.schedule import tabulate
from scapi.problem.settings import Recipe, Settings

if TYPE_CHECKING:
    from scapi.engines import AnyProblem

T = TypeVar("T")
BackendName = Literal["numba", "torch"]


class Worker:
    """Runs one problem's shards on a pool of threads. What it keeps between them never changes a result."""

    def __init__(self, problem: AnyProblem, threads: int, backend: tuple[BackendName, str] | None = None) -> None:
        """backend: a back end and its device. By default, what the problem's settings mean on this machine."""
        self._problem, self._threads, self._choice = problem, threads, backend
        self._pool = ThreadPoolExecutor(threads, "scapi-shard")
        self._libraries = ThreadpoolController()

    @cached_property
    def _backend(self) -> Any:
        """What a job runs on: a portfolio's path loop, or a diffusion's own functions."""
        if self._problem.kind == "diffusion":
            return self._problem
        if not self._problem.market.factors:  # its only jobs, evaluations and trading, bring their own paths
            return None
        return open_backend(Dynamics.of(self._problem), *(self._choice or choose(self._problem.solver)))

    def warm_up(self) -> None:
        """Compile or load the kernels now, by one step of one pair of paths."""
        if self._problem.kind == "diffusion" or not self._problem.market.factors:
            return
        with self._libraries.limit(limits=1):
            model = self._backend.model
            zero, noise = Field.zero(model.horizon, model.factors), np.zeros((1, 1, model.factors), np.float32)
            blend = Blend.of(replace(zero, coefficients=zero.coefficients + 1))
            is_greedy = Recipe.of(self._problem.solver).is_self_guided and self._problem.solver.output != "actions"
            for policy in (None,) if is_greedy else (None, blend):
                schedule = tabulate(model, zero, np.array([0, model.horizon]), policy=policy)
                self._backend.simulate(schedule, model.start[None], noise)

    def map(self, job: Job[T]) -> Iterator[T]:
        return self.run(job, range(len(job)))

    def run(self, job: Job[T], indices: Iterable[int]) -> Iterator[T]:
        """Yield the results of these shards, in order."""
        # Threaded BLAS would fight the shards for cores, and round differently for each number of threads.
        with self._libraries.limit(limits=1):
            backend = self._backend
            run_shard = job.run if self._problem.kind == "portfolio" else _on_one_torch_thread(job.run)
            running: deque[Future[T]] = deque()
            try:
                for index in indices:
                    running.append(self._pool.submit(run_shard, index, backend))
                    if len(running) > 4 * self._threads:
                        yield running.popleft().result()
                while running:
                    yield running.popleft().result()
            finally:
                for unwanted in running:
                    unwanted.cancel()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)


def gpu_count() -> int:
    if choose(Settings.model_construct())[1] == "cpu":  # which finds out without importing PyTorch
        return 0
    import torch

    return torch.cuda.device_count()


def _on_one_torch_thread(run: Callable[[int, Any], T]) -> Callable[[int, Any], T]:
    from scapi.numerics.torch_settings import one_thread  # only now, as a portfolio needs no PyTorch

    return one_thread()(run)
