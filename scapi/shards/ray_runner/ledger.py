"""One job in progress: which shards are still to do, and their results put back in order."""

import heapq
from collections import Counter
from queue import SimpleQueue
from typing import Any

from scapi.shards.ray_runner import pace
from scapi.shards.ray_runner.member import Member
from scapi.shards.ray_runner.parcels import Parcel
from scapi.shards.runner import Job


class Ledger:
    """The reader's thread uses only `ready` and `error`. A shard may come back twice, in batches that overlap."""

    def __init__(self, problem: Parcel, job: Job[Any], known: pace.Pace, threads: int) -> None:
        self.parcels = (problem, Parcel(job))
        self.shards = len(job)
        self.ready: SimpleQueue[tuple[bytes, int]] = SimpleQueue()  # a batch's results, and how many to skip
        self.error: BaseException | None = None
        self.open = True
        self.read = 0
        self.served = 0.0  # seconds of actors' time, for sharing them fairly
        # Each by the first index of a batch.
        self.retries: Counter[int] = Counter()
        self.deaths: Counter[int] = Counter()
        self.hangs: Counter[int] = Counter()
        self._pace, self._threads = known, threads
        self._shard_steps = max(job.path_steps, 1) / self.shards
        self._issued = self._ordered = 0
        self._again: list[tuple[int, int]] = []  # a heap of (start, stop)
        self._early: list[tuple[int, int, bytes]] = []  # likewise, with the results

    def has_work(self, actors: int, jobs: int) -> bool:
        ahead = max(pace.shards_ahead(self._pace.overall, self._shard_steps, actors, jobs), 2 * actors * self._threads)
        return self.open and (bool(self._again) or self._issued < min(self.shards, self.read + ahead))

    def take(self, member: Member, actors: int) -> range:
        """The member's next batch, a multiple of its threads. Shards to redo come first: the reader waits."""
        start, end = heapq.heappop(self._again) if self._again else (self._issued, self.shards)
        tally = self._tally(member)
        size = pace.batch_size(tally, self._shard_steps, self.shards, end - start, actors) if tally else 0
        stop = min(end, start + max(1, int(size // self._threads)) * self._threads)
        if start == self._issued:
            self._issued = stop
        elif stop < end:
            heapq.heappush(self._again, (stop, end))
        return range(start, stop)

    def expected_seconds(self, member: Member, indices: range) -> float | None:
        tally = self._tally(member)
        return len(indices) * self._shard_steps * tally.seconds / tally.path_steps if tally else None

    def wants(self, indices: range) -> bool:
        return self.open and indices.stop > self._ordered

    def give_back(self, indices: range) -> None:
        if self.wants(indices):
            self.retries[indices.start] += 1
            heapq.heappush(self._again, (indices.start, indices.stop))

    def deliver(self, member: Member, indices: range, results: bytes, seconds: float) -> None:
        self._pace.record(member.number, member.seat.engine[1], len(indices) * self._shard_steps, seconds, len(results))
        if not self.wants(indices):
            return
        heapq.heappush(self._early, (indices.start, indices.stop, results))
        while self._early and self._early[0][0] <= self._ordered:
            start, stop, results = heapq.heappop(self._early)
            if stop > self._ordered:
                self.ready.put((results, self._ordered - start))
                self._ordered = stop
        self._again = sorted(
            (start, stop)
            for start, stop in self._again
            if stop > self._ordered and not indices.start <= start < stop <= indices.stop
        )

    def fail(self, error: BaseException) -> None:
        self.open, self.error = False, self.error or error
        self.ready.put((b"", 0))  # wakes the reader

    def _tally(self, member: Member) -> pace.Tally | None:
        return self._pace.of(member.number, member.seat.engine[1])
