"""A whole iterate on each of our own back ends, with the fit and the QPs of the driver."""

from functools import partial

import numpy as np

from experiments.benchmark.comparison import Comparison, best_seconds
from experiments.benchmark.workload import Workload, solve
from scapi import Problem
from scapi.portfolio.paths.numba_paths import NumbaBackend
from scapi.portfolio.paths.torch_paths import TorchBackend

BASELINE = "our PyTorch back end on the CPU"
ITERATES = 2  # the first simulates the myopic policy, which has no field to evaluate


def compare_paths(work: Workload) -> Comparison:
    """What the ratio of whole iterates would be if all the work that the two share were free."""
    backends = NumbaBackend(work.model), TorchBackend(work.model, "cpu")
    runs = [partial(backend.simulate, work.schedule, work.starts, work.noise) for backend in backends]
    ours, theirs = np.array(best_seconds(runs)) / (2 * len(work.starts) * work.steps)
    return Comparison(f"a path-step of `{work.name}`, without the rest", BASELINE, ours, theirs, target=None)


def compare(problem: Problem, **budget: int) -> Comparison:
    """At the default recipe's first budget, unless another is given."""
    ours, theirs = (
        solve(problem, backend=name, growth=1, iterations=ITERATES, **budget) for name in ("numba", "torch")
    )
    return Comparison(
        work=f"an iterate of `{problem.name}`, {ours.iterates[-1].path_steps / 1e6:.2g} million path-steps",
        baseline=BASELINE,
        our_seconds=ours.iterates[-1].seconds,
        baseline_seconds=theirs.iterates[-1].seconds,
        target=10,
        difference=float(np.abs(ours.policy() - theirs.policy()).max()),
        tolerance=1e-4,
    )
