"""The two kinds of problem."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion
    from scapi.problem import Problem

    AnyProblem = Problem | Diffusion


def has_shards(problem: AnyProblem) -> bool:
    """Whether solving it simulates paths. A portfolio without factors is one QP."""
    return problem.kind == "diffusion" or len(problem.market.factors) > 0
