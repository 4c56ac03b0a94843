"""How many shards make a batch. Batches only group shards, so nothing here changes a result."""

import math
from collections import defaultdict
from dataclasses import dataclass

BATCH_SECONDS = 0.25  # long beside a round trip of 3 ms, short enough to show progress
BATCHES_A_SECOND = 250  # from all actors together
DRIVER_SECONDS = 1e-3  # about what a batch costs the driver
BATCH_BYTES = 4 * 2**20
AHEAD_BYTES_EACH, AHEAD_BYTES = 32 * 2**20, 2**30  # of results not yet read: for each actor, and at most
SMALLEST_RESULT_BYTES = 256  # as a Python object
GROWTH = 8  # a batch is at most this many times the work that its estimate rests on
HALF_LIFE_SECONDS = 1.0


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
