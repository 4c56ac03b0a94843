"""What to do about an actor that has not come back. Shards are pure, so redoing a batch elsewhere is always safe."""

from enum import Enum, auto

from scapi.shards.ray_runner.member import Member
from scapi.shards.ray_runner.pace import batch_seconds

QUIET_SECONDS = 1.0  # before a ping
SILENT_SECONDS = 4.0  # without an answer to it
HUNG_SECONDS = 15.0  # likewise
SLOW_SECONDS, SLOW_FACTOR = 3.0, 5  # a batch is slow past both: seconds, and times what was expected
STUCK_SECONDS = 60.0


class Verdict(Enum):
    FINE = auto()
    QUIET = auto()  # ping it
    SLOW = auto()  # it answers pings: offer its batches to others too
    SILENT = auto()  # it does not: the same, with a warning
    HUNG = auto()  # replace it
    STUCK = auto()  # replace it: it answers pings, but never ends a batch that nobody waits for


def judge(member: Member, now: float, actors: int) -> Verdict:
    """Patience grows with each try of a batch, so that a shard that is merely slow gets to finish."""
    first = member.batches[0] if member.batches else None
    if member.asked is not None:
        hangs = first.ledger.hangs[first.indices.start] if first else 0
        if now - member.asked > HUNG_SECONDS * 2**hangs:
            return Verdict.HUNG
        return Verdict.SILENT if now - member.asked > SILENT_SECONDS else Verdict.FINE
    if first is None:
        return Verdict.FINE
    expected = first.ledger.expected_seconds(member, first.indices)
    if expected is not None:
        allowed = max(SLOW_SECONDS, SLOW_FACTOR * expected) * 4 ** first.ledger.retries[first.indices.start]
        late = now - member.began - allowed
        if late > STUCK_SECONDS and not any(batch.wanted for batch in member.batches):
            return Verdict.STUCK
        if late > 0 and not first.reassigned:
            return Verdict.SLOW
    quiet = now - max(member.heard, member.began)
    return Verdict.QUIET if quiet > max(QUIET_SECONDS, 2 * batch_seconds(actors)) else Verdict.FINE
