"""The shards of a knot share their schedules. With few assets, tabulating one costs more than running it."""

from collections.abc import Callable

from scapi.adjoints.schedule import Schedule
from scapi.arrays import Array

MOST_BYTES = 2**25


class KeptSchedules:
    """Of one job, by their nodes. Threads that race only tabulate the same schedule twice."""

    def __init__(self) -> None:
        self._by_nodes: dict[bytes, Schedule] = {}
        self._bytes = 0

    def get(self, nodes: Array, tabulate: Callable[[Array], Schedule]) -> Schedule:
        if kept := self._by_nodes.get(key := nodes.tobytes()):
            return kept
        schedule = tabulate(nodes)
        size = sum(getattr(table, "nbytes", 0) for table in (*schedule, *schedule.policy))
        # Shards cycle through the knots, so evicting the oldest would evict each just before its turn.
        if self._bytes + size <= MOST_BYTES:
            self._by_nodes[key], self._bytes = schedule, self._bytes + size
        return schedule
