"""What the cluster has, at the start and as it changes."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

import ray
from ray._private.state import available_resources_per_node
from ray.exceptions import RayError

from scapi.errors import ScapiError
from scapi.shards.ray_runner.placement import Demand, Node, Resources

RELEASE_SECONDS = 3  # a run that has just ended needs a moment to give its resources back
BUSY_SECONDS = 10
NODES_A_SECOND = 100  # a larger cluster is surveyed less often, so that the cost stays level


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
