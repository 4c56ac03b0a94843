"""Hand batches of every open job to the actors, and hand them out again when an actor fails."""

from collections import OrderedDict
from concurrent.futures import Future
from typing import Any

from ray.exceptions import RayError, RayTaskError

from scapi.errors import ScapiError
from scapi.workers.actors.batches import Batch, Ledger, Member, Remedy, batch_seconds, judge
from scapi.workers.actors.fleet import Events, Fleet
from scapi.workers.actors.nodes import Demand, Node
from scapi.workers.actors.shipping import Parcel

DEATHS = 4  # of actors on one batch, before the batch is blamed
HANGS = 6  # likewise; each was given twice as long as the last


class Dispatcher:
    """Used by one thread only. No step that is taken for each batch looks at every actor."""

    def __init__(self, demand: Demand, problem: Parcel, events: Events) -> None:
        self.fleet = Fleet(demand, problem, events, self._offer)
        self._events = events
        self._ledgers: list[Ledger] = []
        self._idle: OrderedDict[Member, None] = OrderedDict()
        self._nearly_idle: OrderedDict[Member, None] = OrderedDict()  # a second batch hides the round trip
        self._next_watch = 0.0

    def step(self) -> None:
        self._events.handle_next()
        if self._events.now >= self._next_watch:
            self._next_watch = self._events.now + batch_seconds(len(self.fleet.members))
            self._watch()
        while (free := self._idle or self._nearly_idle) and (ledger := self._neediest()):
            self._send(next(iter(free)), ledger)

    def open(self, ledger: Ledger) -> None:
        ledger.served = min((other.served for other in self._ledgers), default=0.0)
        self._ledgers.append(ledger)

    def on_read(self, ledger: Ledger, shards: int) -> None:
        ledger.read = shards

    def close(self, ledger: Ledger) -> None:
        ledger.open = False
        self._ledgers = [other for other in self._ledgers if other is not ledger]

    def on_survey(self, nodes: list[Node]) -> None:
        living = {node.id for node in nodes}
        for member in [member for member in self.fleet.members.values() if member.seat.node.id not in living]:
            self._on_death(member, "Its node left the cluster.")
        self.fleet.fill(nodes)

    def _neediest(self) -> Ledger | None:
        waiting = (ledger for ledger in self._ledgers if ledger.has_work(len(self.fleet.members), len(self._ledgers)))
        return min(waiting, key=lambda ledger: ledger.served, default=None)

    def _send(self, member: Member, ledger: Ledger) -> None:
        actors = len(self.fleet.members)
        batch = Batch(ledger, ledger.take(member, actors), self._events.now)
        ledger.served += ledger.expected_seconds(member, batch.indices) or batch_seconds(actors)
        if not member.batches:
            member.began = batch.sent
        member.batches.append(batch)
        # A retry waits for a ping, so that it is not blamed for an actor that was dead already.
        after = self._ping(member) if ledger.retries[batch.indices.start] else None
        parcels = [parcel.address_to(member.number, self.fleet.traffic) for parcel in ledger.parcels]
        self._events.upon(member.handle.run.remote(parcels, batch.indices, after), self._on_reply, member, batch)
        self._offer(member)

    def _offer(self, member: Member) -> None:
        """File the member under what it can take now. Nothing queues behind a long batch."""
        self._idle.pop(member, None)
        self._nearly_idle.pop(member, None)
        if member.trusted and not member.batches:
            self._idle[member] = None
        elif member.trusted and len(member.batches) == 1:
            expected = member.batches[0].ledger.expected_seconds(member, member.batches[0].indices)
            if expected is not None and expected < 2 * batch_seconds(len(self.fleet.members)):
                self._nearly_idle[member] = None

    def _ping(self, member: Member) -> Any:
        member.asked = self._events.now
        reply = member.handle.ping.remote()
        self._events.upon(reply, self._on_reply, member, None)
        self._offer(member)
        return reply

    def _on_reply(self, member: Member, batch: Batch | None, reply: Future[Any]) -> None:
        if member.gone:
            return
        error = reply.exception()
        cause = error.cause if isinstance(error, RayTaskError) else error
        if isinstance(cause, RayError):
            self._on_death(member, f"Ray says: {cause}")
            return
        member.heard = self._events.now
        if batch is None:
            member.asked = None
        else:
            member.batches.remove(batch)
            member.began = member.heard
            if error:
                batch.ledger.fail(cause if isinstance(cause, ScapiError | MemoryError) else error)
            else:
                results, seconds = reply.result()
                self.fleet.traffic.batches += 1
                self.fleet.traffic.bytes_back += len(results)
                batch.ledger.deliver(member, batch.indices, results, seconds)
        self._offer(member)

    def _watch(self) -> None:
        members, doubt = list(self.fleet.members.values()), False
        for member in members:
            verdict = judge(member, self._events.now, len(members))
            if verdict is Remedy.QUIET:
                self._ping(member)
            elif verdict is Remedy.SLOW:
                self._reassign(member)
            elif verdict is Remedy.SILENT and not all(batch.reassigned for batch in member.batches):
                self._on_silence(member)
                doubt = True
            elif verdict is Remedy.HUNG:
                self._on_hang(member)
            elif verdict is Remedy.STUCK:
                self._events.warn_once("stuck", f"{member} is stuck in a batch that others have done, and is replaced.")
                self._drop(member)
        if doubt:  # a whole node may hang, and its idle actors should not each swallow the batch in turn
            for member in list(self._idle):
                self._ping(member)
        self.fleet.check()

    def _on_death(self, member: Member, reason: str) -> None:
        self._events.warn_once(
            "lost", f"{member} was lost. Its shards are redone, and it is replaced if there is room."
        )
        for batch in member.batches[:1]:
            ledger, start = batch.ledger, batch.indices.start
            ledger.deaths[start] += member.heard >= batch.sent or not ledger.retries[start]
            if ledger.deaths[start] >= DEATHS and batch.wanted:
                advice = f"If they ran out of memory, lower solver.threads or --workers. {reason}"
                ledger.fail(ScapiError(f"{DEATHS} Ray workers in turn died on the same shards. {advice}"))
        self._drop(member)

    def _on_silence(self, member: Member) -> None:
        self._events.warn_once("silent", f"{member} has stopped answering. Its shards are redone elsewhere.")
        self._reassign(member)

    def _on_hang(self, member: Member) -> None:
        self._on_silence(member)
        for batch in member.batches[:1]:
            ledger, start = batch.ledger, batch.indices.start
            ledger.hangs[start] += 1
            if ledger.hangs[start] >= HANGS and batch.wanted:
                ledger.fail(ScapiError(f"{HANGS} Ray workers in turn hung on the same shards. Check their memory."))
        self._drop(member)

    def _drop(self, member: Member) -> None:
        self.fleet.dismiss(member)
        self._reassign(member)

    def _reassign(self, member: Member) -> None:
        for batch in member.batches:
            batch.reassign()
        self._offer(member)
