"""One line of the benchmark, and how it is timed."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

REPEATS = 7  # interleaved, so that both sides meet the same load; the best counts
UNITS = {"h": 3600, "min": 60, "s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}


@dataclass(frozen=True)
class Comparison:
    """Our time for some work beside a baseline's, and the ratio that it should reach."""

    work: str
    baseline: str
    our_seconds: float  # for one unit of the work
    baseline_seconds: float
    target: float | None  # the least ratio; None for a line that only informs
    difference: float = 0.0  # the largest between the two answers, where they should agree
    tolerance: float = 0.0

    @property
    def ratio(self) -> float:
        return self.baseline_seconds / self.our_seconds

    @property
    def agrees(self) -> bool:
        return self.difference <= self.tolerance

    @property
    def met(self) -> bool:
        return self.agrees and (self.target is None or self.ratio >= self.target)

    @property
    def verdict(self) -> str:
        if not self.agrees:
            return f"answers differ by {self.difference:.0e}"
        return "" if self.target is None else "met" if self.met else "missed"


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def best_seconds(runs: Sequence[Callable[[], object]], repeats: int = REPEATS) -> list[float]:
    """The least CPU time of each run, over interleaved repeats."""
    return list(map(min, zip(*([cpu_seconds(run) for run in runs] for _ in range(repeats)), strict=True)))


def table(comparisons: Sequence[Comparison]) -> str:
    lines = ["| Work | Baseline | Ours | Theirs | Ratio | Target | Verdict |", "|---|---|--:|--:|--:|--:|---|"]
    for line in comparisons:
        times = map(_duration, (line.our_seconds, line.baseline_seconds))
        target = _digits(line.target) if line.target else ""
        lines.append(
            "| " + " | ".join([line.work, line.baseline, *times, _digits(line.ratio), target, line.verdict]) + " |"
        )
    return "\n".join(lines)


def _duration(seconds: float) -> str:
    unit = next((unit for unit, size in UNITS.items() if seconds >= size * (2 if size > 1 else 1)), "ns")
    return f"{_digits(seconds / UNITS[unit])} {unit}"


def _digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"
