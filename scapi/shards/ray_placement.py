"""How many actors to ask for. Ray waits forever for resources that it lacks, so they are counted first."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import ray

from scapi.errors import InputError, ScapiError

RELEASE_SECONDS = 3  # a run that has just ended needs a moment to give its resources back

Resources = Mapping[str, float]


@dataclass(frozen=True)
class Needs:
    """What one actor reserves."""

    threads: int
    gpus: int

    def __str__(self) -> str:
        cpus = "1 CPU" if self.threads == 1 else f"{self.threads} CPUs"
        return f"{cpus} and {self.gpus} GPU" if self.gpus else cpus

    def room_in(self, resources: Resources) -> int:
        room = resources.get("CPU", 0) // self.threads
        return int(min(room, resources.get("GPU", 0) // self.gpus) if self.gpus else room)


def count_actors(needs: Needs, workers: int | None, nodes: Iterable[Resources], place: str) -> int:
    """Return `workers`, or by default as many as the nodes hold."""
    room = sum(needs.room_in(node) for node in nodes)
    if room == 0:
        raise InputError(
            f"A worker needs {needs} on one node, and {place} has no room for one. "
            + ("Set solver.device=cpu, or add a GPU." if needs.gpus else "Lower solver.threads, or add CPUs.")
        )
    if workers is not None and workers > room:
        raise InputError(
            f"--workers {workers}: {place} has room for {room}, at {needs} each. "
            "Ask for fewer, or leave the option out to use all that fit."
        )
    return workers or room


def count_free_actors(needs: Needs, workers: int | None) -> int:
    """The same on the connected cluster, where other jobs may hold resources."""
    wanted = count_actors(needs, workers, [node["Resources"] for node in ray.nodes() if node["Alive"]], "the cluster")
    deadline = time.monotonic() + RELEASE_SECONDS
    while (free := needs.room_in(ray.available_resources())) < wanted and time.monotonic() < deadline:
        time.sleep(0.1)
    if free < (workers or 1):
        raise ScapiError(
            f"The Ray cluster is busy: other jobs leave room for {free} of {wanted} workers, at {needs} each. "
            "Try again when they end, or lower --workers."
        )
    return min(wanted, free)
