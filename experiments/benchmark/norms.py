"""What a limit on gross exposure or tracking error adds to a path-step, beside the same mandate without it."""

from dataclasses import replace

import numpy as np

from experiments.benchmark.comparison import Comparison, best_seconds
from experiments.benchmark.workload import Solved, solve
from scapi import Constraints, Problem
from scapi.loop.jobs import SHARD_PATHS
from scapi.portfolio.paths.numba_paths import NumbaBackend

MOST_TIMES = 3
INVESTED = {"min": 1, "max": 1}


def mandates(assets: int) -> dict[str, tuple[Constraints, Constraints]]:
    """Each mandate without its norms, and with them. The bounds shrink as the assets grow in number."""
    cap = min(5 / assets, 1)
    long_only, long_short = Constraints(0, cap, INVESTED), Constraints(-cap / 2, cap, INVESTED)
    neutral, unlevered = replace(long_short, budget={"min": 0, "max": 0}), replace(long_only, budget={"max": 1})
    tracking = {"max": 0.03, "benchmark": np.full(assets, 1 / assets)}
    return {
        "130/30": (long_short, replace(long_short, gross=1.6)),
        "market neutral, gross 2": (neutral, replace(neutral, gross=2)),
        "long only, tracking error 3%": (long_only, replace(long_only, tracking_error=tracking)),
        "short sales, tracking error 3%": (long_short, replace(long_short, tracking_error=tracking)),
        "long only, volatility 8%": (unlevered, replace(unlevered, tracking_error={"max": 0.08})),
        "130/30, tracking error 3%": (long_short, replace(long_short, gross=1.6, tracking_error=tracking)),
    }


def compare(problem: Problem) -> list[Comparison]:
    """Each side follows its own policy, after two iterates, on the time steps of the mandate without the limit."""
    lines = []
    for name, pair in mandates(len(problem.market.assets)).items():
        plain, limited = (_solved(replace(problem, constraints=each)) for each in pair)
        works = [replace(each, steps=plain.steps).workload(SHARD_PATHS // 2, 2) for each in (limited, plain)]
        ours, theirs = np.array(best_seconds([work.on(NumbaBackend(work.model)) for work in works]))
        work, count = f"a path-step of `{problem.name}`: {name}", works[0].path_steps
        lines.append(Comparison(work, "the same without that limit", ours / count, theirs / count, 1 / MOST_TIMES))
    return lines


def _solved(problem: Problem) -> Solved:
    return Solved.of(solve(problem, iterations=2, growth=1))
