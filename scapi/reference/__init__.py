"""Exact and finite-difference solutions, to judge the path solver by.

reference = scapi.reference.solve(problem)
scapi.reference.Yardstick(problem, reference).errors(policy)
"""

from scapi.reference.choice import choose
from scapi.reference.evaluation import Evaluation, evaluate, policy_iteration
from scapi.reference.optimum import factorized, hjb, merton, riccati, solve
from scapi.reference.solution import Reference
from scapi.reference.yardstick import Yardstick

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
