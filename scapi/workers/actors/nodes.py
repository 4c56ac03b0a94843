"""Which actors a node holds. Ray waits forever for resources that it lacks, so they are counted first.

What the cluster has, at the start and as it changes.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import ray
from ray._private.state import available_resources_per_node
from ray.exceptions import RayError

from scapi.errors import InputError, ScapiError
from scapi.workers.local import Engine

if TYPE_CHECKING:
    from scapi.problem.settings import Settings


RELEASE_SECONDS = 3  # a run that has just ended needs a moment to give its resources back
BUSY_SECONDS = 10
NODES_A_SECOND = 100  # a larger cluster is surveyed less often, so that the cost stays level


class Resources(NamedTuple):
    cpus: float
    gpus: float


class Node(NamedTuple):
    id: str
    address: str
    total: Resources
    free: Resources


class Seat(NamedTuple):
    """What one actor on a node reserves and runs."""

    node: Node
    cpus: int
    gpus: int
    engine: Engine

    def room_in(self, resources: Resources) -> int:
        return int(min(has // needs for has, needs in zip(resources, (self.cpus, self.gpus), strict=True) if needs))


@dataclass(frozen=True)
class Demand:
    """What a run asks of the cluster. The driver's own hardware plays no part."""

    settings: Settings
    workers: int | None

    def __post_init__(self) -> None:
        if ":" in self.settings.device:
            raise InputError(
                f"solver.device: Ray hands out the GPUs, so {self.settings.device} cannot be honoured. "
                "Use cuda, and limit the GPUs with --workers or CUDA_VISIBLE_DEVICES."
            )

    @property
    def threads(self) -> int:
        return self.settings.threads or 1

    @property
    def wants_gpus(self) -> bool:
        return self.settings.device != "cpu" and self.settings.backend != "numba"

    @property
    def needs_gpus(self) -> bool:
        return self.settings.device == "cuda"

    def seat_on(self, node: Node, *, cuda_works: bool = True) -> Seat | None:
        if self.wants_gpus and cuda_works and node.total.gpus >= 1:
            # A shortage of CPUs must not leave a GPU unused.
            return Seat(node, min(self.threads, int(node.total.cpus // node.total.gpus)), 1, ("torch", "cuda"))
        if self.needs_gpus or node.total.cpus < self.threads:
            return None
        return Seat(node, self.threads, 0, ("torch" if self.settings.backend == "torch" else "numba", "cpu"))

    def seats(self, nodes: Iterable[Node]) -> list[Seat]:
        return [seat for node in nodes if (seat := self.seat_on(node))]

    def count(self, nodes: Iterable[Node], place: str) -> int:
        """Return `workers`, or by default as many as the nodes hold."""
        room = sum(seat.room_in(seat.node.total) for seat in self.seats(nodes))
        if room == 0 and self.needs_gpus:
            raise InputError(f"solver.device is cuda, and {place} has no GPU. Use auto or cpu, or add a GPU.")
        if room == 0:
            cpus = "1 CPU" if self.threads == 1 else f"{self.threads} CPUs"
            remedy = "Add a node, or wait until one has joined." if self.threads == 1 else "Lower solver.threads."
            raise InputError(f"A worker needs {cpus} on one node, and {place} has no room for one. {remedy}")
        if self.workers is not None and self.workers > room:
            raise InputError(
                f"--workers {self.workers}: {place} has room for {room}. "
                "Ask for fewer, or leave the option out to use all that fit."
            )
        return self.workers or room


def living_nodes() -> list[Node]:
    nodes, free = ray.nodes(), available_resources_per_node()
    return [
        Node(node["NodeID"], node["NodeManagerAddress"], _of(node["Resources"]), _of(free.get(node["NodeID"], {})))
        for node in nodes
        if node["Alive"]
    ]


def nodes_with_room(demand: Demand) -> list[Node]:
    """The nodes, once other jobs leave enough of them free."""
    began = time.monotonic()
    while True:
        nodes = living_nodes()
        wanted = demand.count(nodes, "the cluster")
        free = sum(seat.room_in(seat.node.free) for seat in demand.seats(nodes))
        waited = time.monotonic() - began
        if free >= wanted or (free and demand.workers is None and waited > RELEASE_SECONDS):
            return nodes
        if waited > BUSY_SECONDS:
            raise ScapiError(
                f"The Ray cluster is busy: other jobs leave room for {free} of {wanted} workers. "
                "Try again when they end, or lower --workers."
            )
        time.sleep(0.1)


@contextmanager
def surveying(report: Callable[[list[Node]], None]) -> Iterator[None]:
    """Report the nodes from a thread of its own, since a slow head must not hold up the shards."""
    done = threading.Event()

    def repeat() -> None:
        nodes: list[Node] = []
        while not done.wait(max(1, len(nodes) / NODES_A_SECOND)):
            with suppress(RayError, OSError):  # the head may answer next time
                report(nodes := living_nodes())

    thread = threading.Thread(target=repeat, name="scapi-survey", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(BUSY_SECONDS)


def _of(resources: Mapping[str, float]) -> Resources:
    return Resources(resources.get("CPU", 0), resources.get("GPU", 0))
