"""Run a problem's shards on Ray actors."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import ray
from ray import cloudpickle
from ray.exceptions import GetTimeoutError, RayError, RayTaskError

from scapi.adjoints.backend import choose
from scapi.errors import ScapiError
from scapi.shards.ray_actor import ShardActor
from scapi.shards.ray_cluster import joined_cluster
from scapi.shards.ray_placement import Needs, count_actors, count_free_actors
from scapi.shards.runner import Job
from scapi.shards.worker import Worker, available_cores

if TYPE_CHECKING:
    from scapi.problem import Problem

T = TypeVar("T")

START_SECONDS = 300  # includes compiling the kernels on a node that has never run them
SILENCE_SECONDS = 900  # without one batch coming back
BATCH_SECONDS = 0.25  # long beside a round trip of 3 ms, short enough to show progress
BATCHES_QUEUED = 2  # for each actor, so that none idles during a round trip
BATCHES_HELD = 8  # for each actor: those queued, and those that came back ahead of their turn


class RayRunner:
    """Hands batches of shards to whichever actor has the least to do, and yields the results in order."""

    def __init__(self, actors: Sequence[Any], threads: int, problem: Problem, traffic: Traffic) -> None:
        self.actors, self.traffic, self._problem = actors, traffic, problem
        self._threads = threads

    def map(self, job: Job[T]) -> Iterator[T]:
        payload = cloudpickle.dumps((pickle.dumps(self._problem), job))
        shards, stored = len(job), [ray.put(payload)]
        self.traffic.bytes_out += len(payload)
        running: dict[ray.ObjectRef, tuple[int, range]] = {}
        finished: dict[int, bytes] = {}  # by the batch's first index
        queued = [0] * len(self.actors)
        sent = yielded = 0
        shards_a_second = 0.0
        while yielded < shards:
            while sent < shards and min(queued) < BATCHES_QUEUED and self._may_hold(len(running) + len(finished)):
                actor = queued.index(min(queued))
                batch = range(sent, sent + self._batch_size(shards - sent, shards_a_second))
                running[self.actors[actor].run.remote(stored, batch)] = actor, batch
                queued[actor] += 1
                sent = batch.stop
            if yielded in finished:
                results = pickle.loads(finished.pop(yielded))
                yielded += len(results)
                yield from results
                continue
            reply = _next_reply(list(running))
            actor, batch = running.pop(reply)
            queued[actor] -= 1
            [(finished[batch.start], seconds)] = _fetch([reply], SILENCE_SECONDS)
            self.traffic.batches += 1
            self.traffic.bytes_back += len(finished[batch.start])
            shards_a_second = len(batch) / max(seconds, 1e-6)

    def _may_hold(self, batches: int) -> bool:
        return batches < BATCHES_HELD * len(self.actors)

    def _batch_size(self, remaining: int, shards_a_second: float) -> int:
        """A multiple of the threads that shrinks towards the end of the job, so that the actors finish together."""
        size = min(BATCH_SECONDS * shards_a_second, remaining / (2 * BATCHES_QUEUED * len(self.actors)))
        return min(remaining, max(1, int(size // self._threads)) * self._threads)


@contextmanager
def ray_runner(problem: Problem, address: str, workers: int | None = None) -> Iterator[RayRunner]:
    """Hold warm actors on an embedded Ray (`address` is "local") or on a running cluster."""
    backend, device = choose(problem.solver)
    needs = Needs(threads=problem.solver.threads or 1, gpus=int(device.startswith("cuda")))
    # Decided once, here, so that actors on unlike nodes agree. Ray shows each actor only its own GPU.
    settled = problem.with_settings(backend=backend, device="cuda" if needs.gpus else device)
    with ExitStack() as stack:
        if address == "local":
            # Imported late: it leans on Ray's internals, which a run on a cluster should not depend on.
            from scapi.shards.ray_embedded import embedded_ray

            count = count_actors(needs, workers, [_this_machine(needs)], "this machine")
            stack.enter_context(embedded_ray(count * needs.threads, count * needs.gpus))
        else:
            stack.enter_context(joined_cluster(address))
            count = count_free_actors(needs, workers)
        actor_class: Any = ray.remote(num_cpus=needs.threads, num_gpus=needs.gpus)(ShardActor)
        stored = ray.put(pickle.dumps(settled))
        actors = [actor_class.remote(stored, needs.threads) for _ in range(count)]
        for actor in actors:
            stack.callback(ray.kill, actor)
        if address == "local" and not needs.gpus:
            # Compile once, while the actors start. They then find the kernels on disk.
            with Worker(settled, 1) as worker:
                worker.warm_up()
        _fetch([actor.warm_up.remote() for actor in actors], START_SECONDS)
        yield RayRunner(actors, needs.threads, settled, Traffic())


@dataclass
class Traffic:
    """What has crossed between the driver and the actors."""

    batches: int = 0
    bytes_out: int = 0
    bytes_back: int = 0


class Pool:
    """Actors that any number of runners share."""

    def __init__(self, problem: Problem, runner: RayRunner) -> None:
        self._problem, self._runner = problem, runner
        self.traffic = runner.traffic

    @property
    def size(self) -> int:
        return len(self._runner.actors)

    def describe(self) -> dict[str, str]:
        return dict(zip(("backend", "device"), choose(self._problem.solver), strict=True))

    def runner(self, problem: Problem) -> RayRunner:
        return RayRunner(self._runner.actors, problem.solver.threads or 1, problem, self.traffic)


@contextmanager
def ray_pool(problem: Problem, address: str, workers: int | None = None) -> Iterator[Pool]:
    with ray_runner(problem, address, workers) as runner:
        yield Pool(problem, runner)


def _this_machine(needs: Needs) -> dict[str, float]:
    if not needs.gpus:
        return {"CPU": available_cores()}
    import torch

    return {"CPU": available_cores(), "GPU": torch.cuda.device_count()}


def _next_reply(replies: list[ray.ObjectRef]) -> ray.ObjectRef:
    ready, _ = ray.wait(replies, timeout=SILENCE_SECONDS)
    if not ready:
        raise _silence(SILENCE_SECONDS)
    return ready[0]


def _fetch(replies: list[ray.ObjectRef], seconds: float) -> list[Any]:
    try:
        return ray.get(replies, timeout=seconds)
    except GetTimeoutError:
        raise _silence(seconds) from None
    except RayTaskError as error:
        if isinstance(error.cause, ScapiError):
            raise error.cause from None
        raise
    except RayError as error:
        raise ScapiError(
            "A Ray worker was lost. Check that every node has this version of scapi and enough memory, "
            f"then run again. Ray says: {error}"
        ) from error


def _silence(seconds: float) -> ScapiError:
    return ScapiError(f"Ray's workers did not answer for {seconds:g} s. Check the cluster with `ray status`.")
