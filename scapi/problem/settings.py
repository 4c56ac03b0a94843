"""The `solver:` block. A budget left at None adapts to the problem; one that is set stays as set."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

MAX_ANCHORS = 10**10


class Settings(BaseModel):
    """How to solve. docs/problem-file.md explains each key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    seed: int = Field(default=0, ge=0, lt=2**63)
    recipe: Literal["default"] = "default"
    first_field: Literal["auto", "myopic"] = "auto"

    iterations: int = Field(default=60, ge=1, le=10_000)
    tolerance: float | None = Field(default=None, gt=0, le=1)
    gain: float | None = Field(default=None, gt=0, le=1)
    tangent: Literal["auto", "open", "closed"] = "auto"

    anchors: int | None = Field(default=None, ge=8, le=MAX_ANCHORS)
    paths: int = Field(default=4, ge=2, le=2**16, multiple_of=2)
    knots: int | None = Field(default=None, ge=2, le=256)
    steps: int | None = Field(default=None, ge=1, le=20_000)
    field: Literal["auto", "affine", "tanh"] = "auto"
    features: int | None = Field(default=None, ge=1, le=2048)
    certificate_paths: int | None = Field(default=None, ge=256, le=10**10)

    backend: Literal["auto", "numba", "torch"] = "auto"
    device: str = Field(default="auto", pattern=r"^(auto|cpu|cuda(:\d+)?)$")
    threads: int | None = Field(default=None, ge=1, le=1024)
