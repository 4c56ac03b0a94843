"""Settings from the text of a `solver:` block, from `--set`, or from Python values."""

from collections.abc import Mapping
from typing import Any

from scapi.problem.messages import BadKeyError, counted
from scapi.problem.recipe import Recipe
from scapi.problem.schema import read_typed_block
from scapi.problem.settings import Settings


def read_settings(solver: Settings | Mapping[str, Any] | None) -> Settings:
    if isinstance(solver, Settings):
        solver = solver.model_dump(exclude_unset=True)
    settings = read_typed_block(Settings, {} if solver is None else solver, "solver")
    if conflict := _conflict(settings):
        raise BadKeyError("solver", conflict)
    return settings


def require_fit_for(settings: Settings, factors: int) -> None:
    if settings.first_field == "neural" or settings.training_steps:
        raise BadKeyError(
            "solver.first_field" if settings.first_field == "neural" else "solver.training_steps",
            "a neural warm start is for a Diffusion. Leave it out, or solve scapi.Diffusion.from_portfolio(problem).",
        )
    if settings.field == "table" and factors > 1:
        raise BadKeyError(
            "solver.field",
            f"a table spans one factor, and the market has {counted(factors, 'factor')}. Use fixed_tanh or tanh.",
        )


def _conflict(settings: Settings) -> str | None:
    recipe = Recipe.of(settings)
    if settings.backend == "numba" and settings.device.startswith("cuda"):
        return (
            f"backend is numba, which runs on the CPU only, but device is {settings.device}. "
            "Set backend to torch, or device to cpu."
        )
    if settings.field in ("affine", "quadratic") and settings.features is not None:
        return (
            f"field is {settings.field}, which has no features, but features is {settings.features}. "
            "Set field to tanh, or leave features out."
        )
    if settings.law == "physical" and settings.scheme == "trapezoid":
        return "law is physical, whose return noise only Euler's scheme can follow. Set scheme to euler, or drop it."
    if settings.tangent == "closed" and not recipe.is_self_guided:
        return (
            "tangent is closed, which needs guided paths, the control variate, field damping, evaluation under the "
            "current policy, and an affine or tanh field that is neither clamped nor warped. Set tangent to auto."
        )
    return None
