"""Exact and finite-difference solutions, to judge the path solver by.

reference = scapi.reference.solve(problem)
scapi.reference.Yardstick(problem, reference).errors(policy)
"""

from scapi.portfolio.reference.evaluation import Evaluation, evaluate, policy_iteration
from scapi.portfolio.reference.optimum import choose, factorized, hjb, merton, riccati, solve
from scapi.portfolio.reference.solution import Reference
from scapi.portfolio.reference.yardstick import Yardstick

__all__ = [
    "Evaluation",
    "Reference",
    "Yardstick",
    "choose",
    "evaluate",
    "factorized",
    "hjb",
    "merton",
    "policy_iteration",
    "riccati",
    "solve",
]


def __dir__() -> list[str]:
    return __all__
