"""One line of the benchmark, and how it is timed."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

REPEATS = 7  # interleaved, so that both sides meet the same load; the best counts


@dataclass(frozen=True)
class Comparison:
    work: str
    baseline: str
    our_seconds: float  # for one unit of the work
    baseline_seconds: float
    target: float | None  # the least ratio; None for a line that only informs
    difference: float  # the largest between the two answers
    tolerance: float

    @property
    def ratio(self) -> float:
        return self.baseline_seconds / self.our_seconds

    @property
    def agrees(self) -> bool:
        return self.difference <= self.tolerance

    @property
    def met(self) -> bool:
        return self.agrees and (self.target is None or self.ratio >= self.target)


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def table(comparisons: Sequence[Comparison]) -> str:
    lines = [
        "| Work | Baseline | Ours (ns) | Baseline (ns) | Ratio | Target | Answers differ by | Verdict |",
        "|---|---|--:|--:|--:|--:|--:|---|",
    ]
    for line in comparisons:
        verdict = "met" if line.met else "too slow" if line.agrees else "answers differ"
        target, verdict = (f"{line.target:g}×", verdict) if line.target else ("", "" if line.agrees else verdict)
        lines.append(
            f"| {line.work} | {line.baseline} | {1e9 * line.our_seconds:,.0f} | {1e9 * line.baseline_seconds:,.0f} "
            f"| {line.ratio:.1f}× | {target} | {line.difference:.0e} | {verdict} |"
        )
    return "\n".join(lines)
