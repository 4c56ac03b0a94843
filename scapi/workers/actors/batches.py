"""How many shards make a batch. Batches only group shards, so nothing here changes a result.

The driver's record of one actor.

One job in progress: which shards are still to do, and their results put back in order.

What to do about an actor that has not come back. Shards are pure, so redoing a batch elsewhere is always safe.
"""

from __future__ import annotations

import heapq
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from enum import Enum, auto
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from scapi.loop.jobs import Job
from scapi.workers.actors.shipping import Parcel

if TYPE_CHECKING:
    from scapi.workers.actors.nodes import Seat


BATCH_SECONDS = 0.25  # long beside a round trip of 3 ms, short enough to show progress
BATCHES_A_SECOND = 250  # from all actors together
DRIVER_SECONDS = 1e-3  # about what a batch costs the driver
BATCH_BYTES = 4 * 2**20
AHEAD_BYTES_EACH, AHEAD_BYTES = 32 * 2**20, 2**30  # of results not yet read: for each actor, and at most
SMALLEST_RESULT_BYTES = 256  # as a Python object
GROWTH = 8  # a batch is at most this many times the work that its estimate rests on
HALF_LIFE_SECONDS = 1.0

QUIET_SECONDS = 1.0  # before a ping
SILENT_SECONDS = 4.0  # without an answer to it
HUNG_SECONDS = 15.0  # likewise
SLOW_SECONDS, SLOW_FACTOR = 3.0, 5  # a batch is slow past both: seconds, and times what was expected
STUCK_SECONDS = 60.0


@dataclass
class Tally:
    """Recent work. Shards of one job differ severalfold, so one batch is too little to go by."""

    path_steps: float = 0.0
    seconds: float = 0.0
    size: float = 0.0  # of the results, in bytes

    def add(self, path_steps: float, seconds: float, size: int) -> None:
        kept = 0.5 ** (seconds / HALF_LIFE_SECONDS)
        self.path_steps = kept * self.path_steps + path_steps
        self.seconds = kept * self.seconds + max(seconds, 1e-6)
        self.size = kept * self.size + size


class Pace:
    """What one type of job costs on one problem. It outlives the job, so the next needs no trial batches."""

    def __init__(self) -> None:
        self.overall = Tally()
        self._tallies: defaultdict[int | str, Tally] = defaultdict(Tally)

    def record(self, actor: int, device: str, path_steps: float, seconds: float, size: int) -> None:
        for tally in (self.overall, self._tallies[device], self._tallies[actor]):
            tally.add(path_steps, seconds, size)

    def of(self, actor: int, device: str) -> Tally | None:
        return self._tallies.get(actor) or self._tallies.get(device)


def batch_seconds(actors: int) -> float:
    return max(BATCH_SECONDS, actors / BATCHES_A_SECOND)


def batch_size(tally: Tally, shard_steps: float, shards: int, remaining: int, actors: int) -> float:
    """Batches shrink towards the end, so that the actors finish together, but never so far as to swamp the driver."""
    seconds = shard_steps * tally.seconds / tally.path_steps
    # k batches of a short job take the driver k·DRIVER_SECONDS and each actor 1/k of the work. The root balances that.
    shortest = min(actors * DRIVER_SECONDS, math.sqrt(shards * seconds * DRIVER_SECONDS))
    return min(
        max(remaining / (2 * actors), shortest / seconds),
        batch_seconds(actors) / seconds,
        BATCH_BYTES / _result_bytes(tally, shard_steps),
        GROWTH * tally.path_steps / shard_steps,
    )


def shards_ahead(tally: Tally, shard_steps: float, actors: int, jobs: int) -> int:
    """How far a job may run ahead of its reader."""
    if not tally.path_steps:
        return 0
    return int(min(actors * AHEAD_BYTES_EACH, AHEAD_BYTES) / jobs / _result_bytes(tally, shard_steps))


def _result_bytes(tally: Tally, shard_steps: float) -> float:
    return max(shard_steps * tally.size / tally.path_steps, SMALLEST_RESULT_BYTES)


@dataclass(eq=False)
class Batch:
    ledger: Ledger
    indices: range
    sent: float
    reassigned: bool = False  # its shards are on offer to other actors too

    @property
    def wanted(self) -> bool:
        return self.ledger.wants(self.indices)

    def reassign(self) -> None:
        if not self.reassigned:
            self.reassigned = True
            self.ledger.give_back(self.indices)


@dataclass(eq=False)
class Member:
    """Times are on the pool's clock."""

    number: int
    seat: Seat
    handle: Any
    heard: float  # when it last answered anything, or else when it was hired
    ready: bool = False
    gone: bool = False
    asked: float | None = None  # when a ping that is still unanswered went out
    began: float = 0.0  # its first batch
    batches: list[Batch] = field(default_factory=list)

    @property
    def trusted(self) -> bool:
        """Whether it may be given more to do."""
        return self.ready and not self.gone and self.asked is None and not any(b.reassigned for b in self.batches)

    def __str__(self) -> str:
        return f"A Ray worker on {self.seat.node.address}"


class Ledger:
    """The reader's thread uses only `ready` and `error`. A shard may come back twice, in batches that overlap."""

    def __init__(self, problem: Parcel, job: Job[Any], known: Pace, threads: int) -> None:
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
        ahead = max(shards_ahead(self._pace.overall, self._shard_steps, actors, jobs), 2 * actors * self._threads)
        return self.open and (bool(self._again) or self._issued < min(self.shards, self.read + ahead))

    def take(self, member: Member, actors: int) -> range:
        """The member's next batch, a multiple of its threads. Shards to redo come first: the reader waits."""
        start, end = heapq.heappop(self._again) if self._again else (self._issued, self.shards)
        tally = self._tally(member)
        size = batch_size(tally, self._shard_steps, self.shards, end - start, actors) if tally else 0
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

    def _tally(self, member: Member) -> Tally | None:
        return self._pace.of(member.number, member.seat.engine[1])


class Remedy(Enum):
    FINE = auto()
    QUIET = auto()  # ping it
    SLOW = auto()  # it answers pings: offer its batches to others too
    SILENT = auto()  # it does not: the same, with a warning
    HUNG = auto()  # replace it
    STUCK = auto()  # replace it: it answers pings, but never ends a batch that nobody waits for


def judge(member: Member, now: float, actors: int) -> Remedy:
    """Patience grows with each try of a batch, so that a shard that is merely slow gets to finish."""
    first = member.batches[0] if member.batches else None
    if member.asked is not None:
        hangs = first.ledger.hangs[first.indices.start] if first else 0
        if now - member.asked > HUNG_SECONDS * 2**hangs:
            return Remedy.HUNG
        return Remedy.SILENT if now - member.asked > SILENT_SECONDS else Remedy.FINE
    if first is None:
        return Remedy.FINE
    expected = first.ledger.expected_seconds(member, first.indices)
    if expected is not None:
        allowed = max(SLOW_SECONDS, SLOW_FACTOR * expected) * 4 ** first.ledger.retries[first.indices.start]
        late = now - member.began - allowed
        if late > STUCK_SECONDS and not any(batch.wanted for batch in member.batches):
            return Remedy.STUCK
        if late > 0 and not first.reassigned:
            return Remedy.SLOW
    quiet = now - max(member.heard, member.began)
    return Remedy.QUIET if quiet > max(QUIET_SECONDS, 2 * batch_seconds(actors)) else Remedy.FINE
