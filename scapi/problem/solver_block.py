"""Settings from the text of a `solver:` block, from `--set`, or from Python values."""

from collections.abc import Mapping
from typing import Any, get_args

from scapi.errors import InputError
from scapi.problem.messages import BadKeyError
from scapi.problem.scalars import to_float, to_integer
from scapi.problem.schema import read_block
from scapi.problem.settings import Settings


def read_settings(solver: Settings | Mapping[str, Any] | None) -> Settings:
    if isinstance(solver, Settings):
        solver = solver.model_dump(exclude_unset=True)
    if isinstance(solver, Mapping):
        solver = {name: _typed(name, value) for name, value in solver.items()}
    settings = read_block(Settings, {} if solver is None else solver, "solver")
    _require_agreement(settings)
    return settings


def _typed(name: str, value: Any) -> Any:
    """Read numbers our way: pydantic takes True for 1, and takes neither `1e4` for an integer nor `5%`."""
    field = Settings.model_fields.get(name)
    if field is None or value is None:
        return value
    if field.default is None and isinstance(value, str) and value == "auto":
        return None
    kinds = get_args(field.annotation) or (field.annotation,)
    try:
        return to_integer(value) if int in kinds else to_float(value) if float in kinds else value
    except InputError as error:
        raise BadKeyError(f"solver.{name}", str(error)) from None


def _require_agreement(settings: Settings) -> None:
    if settings.backend == "numba" and settings.device.startswith("cuda"):
        raise BadKeyError(
            "solver",
            f"backend is numba, which runs on the CPU only, but device is {settings.device}. "
            "Set backend to torch, or device to cpu.",
        )
    if settings.field == "affine" and settings.features is not None:
        raise BadKeyError(
            "solver",
            f"field is affine, which has no features, but features is {settings.features}. "
            "Set field to tanh, or leave features out.",
        )
