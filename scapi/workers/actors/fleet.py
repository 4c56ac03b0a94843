"""One thread owns the pool's state. Replies from Ray and requests from other threads reach it as events.

Keep an actor in every free seat of the cluster, as nodes and actors come and go.
"""

import itertools
import logging
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import ray
from ray.exceptions import ActorUnschedulableError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from scapi.errors import InputError, ScapiError
from scapi.version import __version__
from scapi.workers.actors.batches import Member
from scapi.workers.actors.nodes import Demand, Node, Seat
from scapi.workers.actors.shell import shell_class
from scapi.workers.actors.shipping import Parcel, Traffic

logger = logging.getLogger("scapi")

TICK_SECONDS = 0.25
LONGEST_STEP_SECONDS = 1.0

START_SECONDS = 300  # includes compiling the kernels on a node that has never run them
FIRST_SEAT_SECONDS = 20  # another job can take the seats between the count and the request
NODE_WAIT_SECONDS = 120
FAILED_STARTS = 3  # in a row on one node, before it is left out


class Events:
    def __init__(self) -> None:
        self.now = 0.0  # stands still while the driver is suspended, so that the actors are not blamed for that
        self._read = time.monotonic()
        self._queue: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._warned: set[str] = set()

    def post(self, handler: Callable[..., None], *arguments: object) -> None:
        """Safe from any thread, and from a finalizer."""
        self._queue.put(partial(handler, *arguments))

    def upon(self, reply: Any, handler: Callable[..., None], *arguments: object) -> None:
        """Call the handler with the reply's finished future last. `ray.wait` would cost more with every actor."""
        future: Future[Any] = reply.future()
        future.add_done_callback(partial(self.post, handler, *arguments))

    def handle_next(self) -> None:
        event = None
        with suppress(Empty):
            event = self._queue.get(timeout=TICK_SECONDS)
        before, self._read = self._read, time.monotonic()
        self.now += min(self._read - before, LONGEST_STEP_SECONDS)
        if event:
            event()

    def warn_once(self, kind: str, message: str) -> None:
        logger.log(logging.DEBUG if kind in self._warned else logging.WARNING, "%s", message)
        self._warned.add(kind)


class Fleet:
    def __init__(self, demand: Demand, problem: Parcel, events: Events, on_ready: Callable[[Member], None]) -> None:
        self.members: dict[int, Member] = {}  # those that are still starting too
        self.traffic = Traffic()
        self.started = False  # an actor has been ready
        self._demand, self._problem, self._events, self._on_ready = demand, problem, events, on_ready
        self._shell, self._numbers = shell_class(), itertools.count()
        self._staffed = 0.0  # when there last was a member
        # Each by the node's id.
        self._losses: Counter[str] = Counter()
        self._failed_starts: Counter[str] = Counter()
        self._without_cuda: set[str] = set()
        self._left_out: dict[str, ScapiError] = {}

    def fill(self, nodes: list[Node]) -> None:
        """GPUs come first, then the nodes that have lost the fewest actors, taking turns."""
        members = self.members.values()
        seated = Counter(member.seat.node.id for member in members)
        starting = Counter(member.seat.node.id for member in members if not member.ready)
        vacancies: list[tuple[tuple[int, int, int], Seat]] = []
        for node in nodes:
            seat = self._demand.seat_on(node, cuda_works=node.id not in self._without_cuda)
            if seat and node.id not in self._left_out:
                # What Ray calls free may not yet show the actors that are starting.
                room = min(seat.room_in(node.total) - seated[node.id], seat.room_in(node.free) - starting[node.id])
                vacancies += [((-seat.gpus, self._losses[node.id], seated[node.id] + n), seat) for n in range(room)]
        vacancies.sort(key=lambda vacancy: vacancy[0])
        for _, seat in vacancies[: self._demand.workers and self._demand.workers - len(members)]:
            self._hire(seat)

    def dismiss(self, member: Member) -> None:
        member.gone = True
        del self.members[member.number]
        self._losses[member.seat.node.id] += 1
        ray.kill(member.handle)

    def check(self) -> None:
        """Give up on actors that do not start, and on a cluster that stays empty."""
        now = self._events.now
        for member in [m for m in self.members.values() if not m.ready and now - m.heard > START_SECONDS]:
            self.dismiss(member)
            self._leave_out(member, ScapiError(f"{member} did not start in {START_SECONDS} s. Check its node."))
        if self.members:
            self._staffed = now
        elif self.started and now - self._staffed > NODE_WAIT_SECONDS:
            reasons = "".join(f" {reason}" for reason in list(self._left_out.values())[:1])
            raise ScapiError(
                f"Every Ray worker was lost, and no node had room for another within {NODE_WAIT_SECONDS:g} s. "
                f"Check the cluster with `ray status`, then run again with --resume.{reasons}"
            )
        elif not self.started and self._left_out:
            raise next(iter(self._left_out.values()))
        elif not self.started and now - self._staffed > FIRST_SEAT_SECONDS:
            raise ScapiError("The Ray cluster is busy, or has no node that fits a worker. Check it with `ray status`.")

    def _hire(self, seat: Seat) -> None:
        there_or_fail = NodeAffinitySchedulingStrategy(seat.node.id, soft=False, _fail_on_unavailable=True)
        handle = self._shell.options(num_cpus=seat.cpus, num_gpus=seat.gpus, scheduling_strategy=there_or_fail).remote()
        member = Member(next(self._numbers), seat, handle, self._events.now)
        self.members[member.number] = member
        problem = [self._problem.address_to(member.number, self.traffic)]
        reply = handle.start.remote(__version__, problem, self._demand.threads, seat.engine)
        self._events.upon(reply, self._on_start, member)

    def _on_start(self, member: Member, reply: Future[Any]) -> None:
        if member.gone:
            return
        if error := reply.exception():
            self.dismiss(member)
            self._on_failed_start(member, error)
            return
        version, member.ready = reply.result()
        if member.ready:
            self.started, member.heard = True, self._events.now
            self._failed_starts[member.seat.node.id] = 0
            self._on_ready(member)
            return
        self.dismiss(member)
        if version == __version__:
            self._on_missing_cuda(member)
        else:
            self._on_other_version(member, version)

    def _on_failed_start(self, member: Member, error: BaseException) -> None:
        if isinstance(error, ActorUnschedulableError):  # the seat was taken, or the node left
            return
        self._failed_starts[member.seat.node.id] += 1
        if isinstance(error, RayTaskError) and isinstance(error.cause, InputError):
            self._leave_out(member, error.cause)
        elif isinstance(error, RayTaskError):
            self._leave_out(member, ScapiError(f"{member} could not start: {error.cause!r}. Check its node's install."))
        elif self._failed_starts[member.seat.node.id] >= FAILED_STARTS:
            self._leave_out(member, ScapiError(f"{member} keeps dying as it starts. Ray says: {error}"))

    def _on_missing_cuda(self, member: Member) -> None:
        fault = f"Ray lists a GPU on {member.seat.node.address}, but PyTorch finds no CUDA device there."
        remedy = "Install the NVIDIA driver and a CUDA build of PyTorch on it, or set solver.device=cpu."
        if self._demand.needs_gpus:
            self._leave_out(member, InputError(f"{fault} {remedy}"))
        else:
            self._without_cuda.add(member.seat.node.id)
            self._events.warn_once("no CUDA", f"{fault} Its CPUs are used instead. {remedy}")

    def _on_other_version(self, member: Member, version: str | None) -> None:
        found = f"scapi {version}" if version else "no scapi"
        error = InputError(
            f"The Ray node {member.seat.node.address} has {found}, and this is scapi {__version__}. "
            "Install the same version on every node."
        )
        if not self.started:  # later, one bad node is no reason to end a long run
            raise error
        self._leave_out(member, error)

    def _leave_out(self, member: Member, reason: ScapiError) -> None:
        self._left_out[member.seat.node.id] = reason
        if self.started or any(other.seat.node.id not in self._left_out for other in self.members.values()):
            self._events.warn_once("left out", f"A node is left out. {reason}")
