"""A whole iterate on each of our own back ends, with the fit and the QPs of the driver."""

import numpy as np

from experiments.benchmark.comparison import Comparison
from experiments.benchmark.workload import solve
from scapi import Problem

ITERATES = 2  # the first simulates the myopic policy, which has no field to evaluate


def compare(problem: Problem, **budget: int) -> Comparison:
    """At the default recipe's first budget, unless another is given."""
    ours, theirs = (
        solve(problem, backend=name, growth=1, iterations=ITERATES, **budget) for name in ("numba", "torch")
    )
    return Comparison(
        work=f"an iterate of `{problem.name}`, {ours.iterates[-1].path_steps / 1e6:.2g} million path-steps",
        baseline="our PyTorch back end on the CPU",
        our_seconds=ours.iterates[-1].seconds,
        baseline_seconds=theirs.iterates[-1].seconds,
        target=10,
        difference=float(np.abs(ours.policy() - theirs.policy()).max()),
        tolerance=1e-4,
    )
