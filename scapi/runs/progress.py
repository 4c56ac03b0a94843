"""Show on stderr how far a run has come: a line an iterate, and on a terminal a live bar below them."""

import time
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, SpinnerColumn, TaskProgressColumn, TextColumn
from rich.progress import Progress as Bar

from scapi.iteration.records import Iterate, Observer, Progress
from scapi.runs.text import printable

QUIET_SECONDS = 10  # the longest that a log goes without a line while shards come back


class ProgressDisplay(Observer):
    """Shows nothing unless `shown`."""

    def __init__(self, shown: bool) -> None:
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
        self._progress = Progress("iterating", 0.0)
        self._started = self._spoke = time.monotonic()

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

    def start_clock(self) -> None:
        """Start-up says nothing of the pace of the work, so the time left is judged from here."""
        self._started = time.monotonic()

    def on_progress(self, progress: Progress) -> None:
        new_stage = progress.stage != self._progress.stage
        self._progress = progress
        if self._live:
            self._bar.update(self._task, description=progress.stage, completed=progress.share_done, left=self._left())
        elif new_stage or time.monotonic() - self._spoke > QUIET_SECONDS:
            self.say(f"{progress.stage}: {progress.share_done:.0%} done, {self._left()}")

    def on_iterate(self, iterate: Iterate) -> None:
        line = (
            f"iterate {iterate.number:>2}: movement {iterate.movement:.1e}, "
            f"CE {iterate.certainty_equivalent:.4%}, {iterate.seconds:.1f} s"
        )
        self.say(line if self._live else f"{line}, {self._left()}")

    def _left(self) -> str:
        return time_left(time.monotonic() - self._started, self._progress.share_done)


def time_left(elapsed: float, share_done: float) -> str:
    if not share_done > 0:
        return "time left not yet known"
    seconds = max(1.0, elapsed * (1 - share_done) / share_done)
    if seconds < 100:
        return f"about {seconds:.0f} s left"
    if seconds < 6000:
        return f"about {seconds / 60:.0f} min left"
    return f"about {seconds / 3600:.1f} h left"
