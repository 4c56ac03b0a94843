"""What goes out to the actors, and the count of it.

Problems, jobs and results travel as pickles of our own. Ray would hand their arrays over read-only, and Numba compiles
a second copy of a kernel for such arrays.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ray
from ray import cloudpickle


@dataclass
class Traffic:
    """What has crossed between the driver and the actors, without Ray's own overhead."""

    batches: int = 0  # that came back
    bytes_out: int = 0  # a problem or a job counts once for each actor that reads it
    bytes_back: int = 0


class Parcel:
    """A problem or a job. It is stored once, and an actor fetches it once."""

    def __init__(self, content: Any, pack: Callable[[Any], bytes] = cloudpickle.dumps) -> None:
        self._pickled = pack(content)
        self._stored: ray.ObjectRef | None = None
        self._readers: set[int] = set()

    def address_to(self, reader: int, traffic: Traffic) -> ray.ObjectRef:
        """For the dispatcher's thread only: from a thread that outlives the pool, `ray.put` would start a new Ray."""
        if self._stored is None:
            self._stored = ray.put(self._pickled)
        if reader not in self._readers:
            self._readers.add(reader)
            traffic.bytes_out += len(self._pickled)
        return self._stored
