"""A pool of actors, and the runners that share it."""

from __future__ import annotations

import pickle
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Self, TypeVar

from scapi.errors import ScapiError
from scapi.loop.iteration import available_cores
from scapi.loop.jobs import Job, Runner
from scapi.workers.actors.batches import Ledger, Member, Pace
from scapi.workers.actors.connection import joined_cluster
from scapi.workers.actors.dispatcher import Dispatcher
from scapi.workers.actors.fleet import Events
from scapi.workers.actors.nodes import Demand, Node, Resources, nodes_with_room, surveying
from scapi.workers.actors.shipping import Parcel, packed
from scapi.workers.local import Worker, gpu_count

if TYPE_CHECKING:
    from scapi.engines import AnyProblem


T = TypeVar("T")

GRACE_SECONDS = 2  # after the first actor is ready; those that take longer join the work when they can
STOP_SECONDS = 20


class Pool:
    """Any thread may use it."""

    def __init__(self, problem: AnyProblem, demand: Demand) -> None:
        self._problem, self._parcel, self._demand, self._events = problem, Parcel(problem, packed), demand, Events()
        self._dispatcher = Dispatcher(demand, self._parcel, self._events)
        self._thread = threading.Thread(target=self._dispatch, name="scapi-dispatch", daemon=True)
        self._ledgers: set[Ledger] = set()
        self._error: BaseException | None = None
        self.traffic = self._dispatcher.fleet.traffic

    @property
    def size(self) -> int:
        """The actors now, with those that are still starting."""
        return len(self._members())

    def describe(self) -> dict[str, str]:
        engines = [member.seat.engine for member in self._members()]
        return {key: "+".join(sorted({e[part] for e in engines})) for part, key in enumerate(("backend", "device"))}

    def wait_until_warm(self, seconds: float = float("inf")) -> None:
        """Wait for the actors that are still starting, as a benchmark should."""
        deadline = time.monotonic() + seconds
        self._wait(lambda: time.monotonic() > deadline or all(member.ready for member in self._members()))

    def runner(self, problem: AnyProblem) -> Runner:
        """The pool's own problem decides the threads, the back end and the device."""
        return RayRunner(self, self._parcel if problem is self._problem else Parcel(problem, packed))

    def results(self, problem: Parcel, job: Job[T], pace: Pace) -> Iterator[T]:
        if not len(job):
            return
        ledger, read = Ledger(problem, job, pace, self._demand.threads), 0
        try:
            self._ledgers.add(ledger)  # before the check, so that a pool that ends now finds it
            self._check()
            self._events.post(self._dispatcher.open, ledger)
            while read < ledger.shards:
                pickled, skip = ledger.ready.get()
                if ledger.error:
                    raise ledger.error
                for result in pickle.loads(pickled)[skip:]:
                    self._check()
                    read += 1
                    yield result
                self._events.post(self._dispatcher.on_read, ledger, read)
        finally:
            self._ledgers.discard(ledger)
            self._events.post(self._dispatcher.close, ledger)

    def staff(self, nodes: list[Node]) -> None:
        self._events.post(self._dispatcher.on_survey, nodes)

    def wait_for_first(self) -> None:
        self._wait(lambda: self._dispatcher.fleet.started)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._end(ScapiError("The run was stopped: its Ray workers have been released."))
        self._events.post(lambda: None)
        self._thread.join(STOP_SECONDS)

    def _dispatch(self) -> None:
        try:
            while self._error is None:
                self._dispatcher.step()
        except Exception as error:
            self._end(error)
        finally:
            for member in self._members():
                self._dispatcher.fleet.dismiss(member)

    def _end(self, error: BaseException) -> None:
        self._error = self._error or error
        for ledger in self._ledgers.copy():
            ledger.fail(self._error)

    def _members(self) -> list[Member]:
        return list(self._dispatcher.fleet.members.copy().values())

    def _check(self) -> None:
        if self._error:
            raise self._error

    def _wait(self, condition: Callable[[], bool]) -> None:
        while not (self._error or condition()):
            time.sleep(0.02)
        self._check()


class RayRunner:
    def __init__(self, pool: Pool, problem: Parcel) -> None:
        self._pool, self._problem = pool, problem
        self._paces: defaultdict[type, Pace] = defaultdict(Pace)

    def map(self, job: Job[T]) -> Iterator[T]:
        return self._pool.results(self._problem, job, self._paces[type(job)])


@contextmanager
def ray_pool(problem: AnyProblem, address: str, workers: int | None = None) -> Iterator[Pool]:
    """Hold actors on an embedded Ray (`address` is "local") or on a running cluster, which is left running."""
    demand = Demand(problem.solver, workers)
    packed(problem)  # so that a function that cannot travel is refused before Ray starts
    with ExitStack() as stack:
        if address == "local":
            _start_embedded(stack, problem, demand)
        else:
            stack.enter_context(joined_cluster(address))
        nodes = nodes_with_room(demand)
        pool = stack.enter_context(Pool(problem, demand))
        pool.staff(nodes)
        stack.enter_context(surveying(pool.staff))
        pool.wait_for_first()
        pool.wait_until_warm(GRACE_SECONDS)
        yield pool


def _start_embedded(stack: ExitStack, problem: AnyProblem, demand: Demand) -> None:
    # Imported late: it leans on more of Ray's internals than a run on a cluster should depend on.
    from scapi.workers.actors.embedded import embedded_ray

    resources = Resources(available_cores(), gpu_count() if demand.wants_gpus else 0)
    here = [Node("", "", resources, resources)]
    count, [seat] = demand.count(here, "this machine"), demand.seats(here)
    stack.enter_context(embedded_ray(count * seat.cpus, count * seat.gpus))
    if count > 1 and seat.engine[0] == "numba":
        with Worker(problem, 1, seat.engine) as worker:
            worker.warm_up()  # compile once; the actors then find the kernels on disk
