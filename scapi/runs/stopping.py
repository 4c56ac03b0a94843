"""Ctrl-C reaches only the main thread. This passes it on to the threads that solve side by side."""

import threading

from scapi.iteration.records import Observer, Progress


class Stop(Observer):
    """Once it is set, each loop that it observes ends as its next shard comes back."""

    def __init__(self) -> None:
        self._event = threading.Event()

    def set(self) -> None:
        self._event.set()

    def raise_if_set(self) -> None:
        if self._event.is_set():
            raise KeyboardInterrupt

    def on_progress(self, progress: Progress) -> None:
        self.raise_if_set()
