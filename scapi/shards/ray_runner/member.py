"""The driver's record of one actor."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scapi.shards.ray_runner.ledger import Ledger
    from scapi.shards.ray_runner.placement import Seat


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
