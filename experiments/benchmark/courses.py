"""How a solver's true error falls with its time. The error is the on-policy RMSE of the weights."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from experiments.benchmark.workload import solve
from scapi import Problem


class Course(NamedTuple):
    name: str
    seconds: Sequence[float]  # since the start, without those spent on measuring the error
    errors: Sequence[float]

    def seconds_to(self, error: float) -> float:
        return next((seconds for seconds, own in zip(self.seconds, self.errors, strict=True) if own <= error), math.inf)


def course_of(name: str, problem: Problem, **settings: object) -> Course:
    iterates = [iterate.measured() for iterate in solve(problem, reference="auto", **settings).iterates]
    seconds = list(accumulate(iterate["seconds"] for iterate in iterates))
    return Course(name, seconds, [iterate["error_on_policy"] for iterate in iterates])
