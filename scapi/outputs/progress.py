"""Show on stderr how far a run has come: a line an iterate, and on a terminal a live bar below them."""

import time
from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, SpinnerColumn, TaskProgressColumn, TextColumn
from rich.progress import Progress as Bar

from scapi.loop.records import Iterate, Observer, Progress, Stage
from scapi.outputs.text import printable

QUIET_SECONDS = 10  # the longest that a log goes without a line while shards come back
LABELS: dict[Stage, str] = {"trading": "fitting the trading rule"}  # the stage's own name would suggest orders


class ProgressDisplay:
    """The progress of one run or of several, each known by a label. It shows nothing unless `shown`.

    later: for several runs, the stages that follow each solve, in order, with their rough times as multiples of its.
    """

    def __init__(self, shown: bool, runs: int = 1, later: Mapping[Stage, float] | None = None) -> None:
        self._console = Console(stderr=True, quiet=not shown, markup=False, emoji=False, highlight=False)
        self._live = shown and (self._console.is_interactive or self._console.is_jupyter)
        self._bar = Bar(
            SpinnerColumn("line"),
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TextColumn("{task.fields[left]}"),
            console=self._console,
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        self._task = self._bar.add_task("starting", total=1, left="")
        self._runs, self._stage = runs, "iterating"
        self._spans = _spans(later or {})
        self._shares: dict[str, float] = {}  # done, by run
        self._started: float | None = None
        self._spoke = time.monotonic()

    def __enter__(self) -> Self:
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._bar.stop()

    def say(self, line: str) -> None:
        self._console.print(printable(line), soft_wrap=True)
        self._spoke = time.monotonic()

    def watcher(self, label: str = "") -> Observer:
        return _Watcher(self, label)

    def bar_mover(self, label: str) -> Observer:
        return _BarMover(self, label)

    def advance(self, label: str, progress: Progress) -> None:
        self._started = self._started or time.monotonic()  # start-up says nothing of the pace of the work
        share = progress.share_done
        stage = LABELS.get(progress.stage, progress.stage) if self._runs == 1 else "solving"
        if self._runs > 1:
            start, end = self._spans.get(progress.stage, (1.0, 1.0))
            share = start + (end - start) * share
        elif self._stage != stage and progress.stage not in ("iterating", "certifying"):
            self._started = time.monotonic()  # alone, each later stage gets a clock of its own
        self._shares[label] = share
        new_stage, self._stage = stage != self._stage, stage
        if self._live:
            self._bar.update(self._task, description=stage, completed=self._share_done(), left=self._left())
        elif new_stage or time.monotonic() - self._spoke > QUIET_SECONDS:
            self.say(f"{stage}: {self._share_done():.0%} done, {self._left()}")

    def report(self, line: str) -> None:
        """Write an iterate's line, with the time left unless a bar shows it."""
        self.say(line if self._live else f"{line}, {self._left()}")

    def finish(self, label: str) -> None:
        _, reported = self._spans.get("assessing", self._spans["certifying"])  # a result comes with its assessment
        if label in self._shares:
            self._shares[label] = reported
        elif reported == 1:  # it was done before, and says nothing of the pace
            self._runs = max(self._runs - 1, 1)

    def _share_done(self) -> float:
        return sum(list(self._shares.values())) / self._runs

    def _left(self) -> str:
        return time_left(time.monotonic() - (self._started or time.monotonic()), self._share_done())


def _spans(later: Mapping[Stage, float]) -> dict[Stage, tuple[float, float]]:
    """The shares of a run's time at which each stage starts and ends."""
    ends = list(accumulate(later.values(), initial=1.0))
    spans = {
        stage: (start / ends[-1], end / ends[-1]) for stage, (start, end) in zip(later, pairwise(ends), strict=True)
    }
    spans["iterating"] = spans["certifying"] = 0.0, 1 / ends[-1]
    return spans


class _BarMover(Observer):
    """An observer of one run, which only moves the bar."""

    def __init__(self, display: ProgressDisplay, label: str) -> None:
        self._display, self._label = display, label

    def on_progress(self, progress: Progress) -> None:
        self._display.advance(self._label, progress)


class _Watcher(_BarMover):
    """An observer of one run, which also writes a line for each iterate."""

    def on_iterate(self, iterate: Iterate) -> None:
        error = "" if iterate.error_on_policy is None else f"true error {iterate.error_on_policy:.1e}, "
        score = f"value {iterate.value:.6g}" if iterate.value is not None else f"CE {iterate.certainty_equivalent:.4%}"
        self._display.report(
            f"{self._label and self._label + ': '}iterate {iterate.number:>2}: movement {iterate.movement:.1e}, "
            f"{score}, {error}{iterate.seconds:.1f} s"
        )

    def on_result(self, result: Any) -> None:
        self._display.finish(self._label)
        if self._label:
            self._display.say(f"{self._label}: {result.status.replace('_', ' ')}")


def time_left(elapsed: float, share_done: float) -> str:
    if not share_done > 0:
        return "time left not yet known"
    seconds = max(1.0, elapsed * (1 - share_done) / share_done)
    if seconds < 100:
        return f"about {seconds:.0f} s left"
    if seconds < 6000:
        return f"about {seconds / 60:.0f} min left"
    return f"about {seconds / 3600:.1f} h left"
