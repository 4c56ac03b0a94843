"""The neural first policy on its own, without the iteration."""

from typing import Any

from scapi.diffusion.iteration.first_policy import first_rule
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.policy import DiffusionPolicy
from scapi.errors import InputError
from scapi.numerics.torch_settings import one_thread


def neural_policy(problem: Diffusion, **settings: Any) -> DiffusionPolicy:
    """The trained network that `first_field="neural"` starts from. It depends on `seed` and `training_steps`."""
    if not isinstance(problem, Diffusion):
        raise InputError(
            f"neural_policy takes a Diffusion, not a {type(problem).__name__}. Diffusion.from_portfolio makes one."
        )
    problem = problem.with_settings(**settings | {"first_field": "neural"})
    with one_thread():
        return DiffusionPolicy(problem, first_rule(problem, recentres=False))
