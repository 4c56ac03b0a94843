"""How much of the run is done, counted in path-steps."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

from scapi.iteration.records import Observer, Progress, Stage
from scapi.shards.runner import Job, Runner

T = TypeVar("T")


class MeteredRunner:
    """A runner that tells the observers of every shard that comes back."""

    def __init__(self, runner: Runner, observers: Sequence[Observer]) -> None:
        self._runner, self._observers = runner, observers
        self._stage: Stage = "iterating"
        self._expected = 0.0
        self.path_steps = 0

    def expect(self, stage: Stage, path_steps_left: float) -> None:
        self._stage, self._expected = stage, self.path_steps + path_steps_left

    def map(self, job: Job[T]) -> Iterator[T]:
        before, cost = self.path_steps, job.path_steps
        self.path_steps += cost
        self._expected = max(self._expected, self.path_steps)
        for count, result in enumerate(self._runner.map(job), 1):
            progress = Progress(self._stage, (before + cost * count / len(job)) / self._expected)
            for observer in self._observers:
                observer.on_progress(progress)
            yield result
