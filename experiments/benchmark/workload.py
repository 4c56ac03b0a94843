"""Paths like the solver's: its final field, its anchors and its time steps."""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array, Array32
from scapi.loop.streams import path_normals
from scapi.numerics.fields.field import Field
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.engine import run_loop
from scapi.portfolio.paths.continuations import place_anchors
from scapi.portfolio.paths.schedule import Schedule, tabulate
from scapi.portfolio.result import Result
from scapi.problem import Problem
from scapi.workers.local import Worker


@dataclass(frozen=True)
class Workload:
    name: str
    model: Dynamics
    schedule: Schedule
    starts: Array  # (pairs, factors)
    noise: Array32  # (pairs, steps, factors)

    @property
    def steps(self) -> int:
        return self.noise.shape[1]


@dataclass(frozen=True)
class Solved:
    name: str
    model: Dynamics
    field: Field
    steps: int  # of the coarse grid

    @classmethod
    def of(cls, result: Result) -> "Solved":
        return cls(result.problem.name, result.policy.model, result.policy.field, result.iterates[-1].steps)

    def workload(self, pairs: int, refinement: int) -> Workload:
        """Two pairs of paths from each anchor of the first knot. Refinement 1 is the coarse grid, and 2 the fine."""
        random, model, steps = np.random.default_rng(0), self.model, refinement * self.steps
        starts = np.repeat(place_anchors(model, 0.0, pairs // 2, random)[0], 2, axis=0)
        noise = path_normals(random, len(starts), steps, model.factors)
        schedule = tabulate(model, self.field, np.linspace(0, model.horizon, steps + 1))
        return Workload(self.name, model, schedule, starts, noise)


def solve(problem: Problem, **settings: object) -> Result:
    """From the myopic policy, on one thread of this process, with the kernels loaded beforehand."""
    usual = {"first_field": "myopic", "backend": "numba", "device": "cpu", "threads": 1, "certificate_paths": 256}
    problem = problem.with_settings(**usual | settings)
    with Worker(problem, 1) as worker:
        worker.warm_up()
        return run_loop(problem, worker)
