"""The paper's recipe on PyTorch at the paper's budget. It is timed with fewer paths, and scaled."""

import numpy as np

from experiments.benchmark.comparison import Comparison
from experiments.benchmark.courses import Course, course_of
from scapi import Problem

PAPERS_ERROR = 2.8e-3
ANCHORS, PATHS, STEPS = 256, 2048, 64
TIMED_PATHS, ITERATES = (8, 32), 2


def course(problem: Problem) -> Course:
    """Its seconds are a line through two runs, so that only the paths' share grows.

    The errors are those of the fused kernel with an eighth of the paths: they are bias, which more paths leave alone.
    """
    settings = {"recipe": "paper", "anchors": ANCHORS, "steps": STEPS, "iterations": ITERATES}
    few, more = (np.array(course_of("", problem, backend="torch", paths=n, **settings).seconds) for n in TIMED_PATHS)
    seconds = few + (more - few) * (PATHS - TIMED_PATHS[0]) / (TIMED_PATHS[1] - TIMED_PATHS[0])
    errors = course_of("", problem, paths=PATHS // 8, **settings).errors
    return Course("the paper's recipe on PyTorch, scaled", seconds.tolist(), errors)


def compare(problem: Problem, ours: Course, theirs: Course) -> Comparison:
    return Comparison(
        work=f"time to an RMSE of {PAPERS_ERROR:.1e} on `{problem.name}`",
        baseline=f"`recipe: paper` on PyTorch, {ANCHORS} × {PATHS:,} paths, scaled from {TIMED_PATHS[1]}",
        our_seconds=ours.seconds_to(PAPERS_ERROR),
        baseline_seconds=theirs.seconds_to(PAPERS_ERROR),
        target=300,
    )
