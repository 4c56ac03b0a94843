"""One thread owns the pool's state. Replies from Ray and requests from other threads reach it as events."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

logger = logging.getLogger("scapi")

TICK_SECONDS = 0.25
LONGEST_STEP_SECONDS = 1.0


class Events:
    def __init__(self) -> None:
        self.now = 0.0  # stands still while the driver is suspended, so that the actors are not blamed for that
        self._read = time.monotonic()
        self._queue: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._warned: set[str] = set()

    def post(self, handler: Callable[..., None], *arguments: object) -> None:
        """Safe from any thread, and from a finalizer."""
        self._queue.put(partial(handler, *arguments))

    def upon(self, reply: Any, handler: Callable[..., None], *arguments: object) -> None:
        """Call the handler with the reply's finished future last. `ray.wait` would cost more with every actor."""
        future: Future[Any] = reply.future()
        future.add_done_callback(partial(self.post, handler, *arguments))

    def handle_next(self) -> None:
        event = None
        with suppress(Empty):
            event = self._queue.get(timeout=TICK_SECONDS)
        before, self._read = self._read, time.monotonic()
        self.now += min(self._read - before, LONGEST_STEP_SECONDS)
        if event:
            event()

    def warn_once(self, kind: str, message: str) -> None:
        logger.log(logging.DEBUG if kind in self._warned else logging.WARNING, "%s", message)
        self._warned.add(kind)
