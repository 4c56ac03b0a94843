"""The `solver:` block. What is left at None is the recipe's to choose; a budget that is set stays as set."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

MAX_ANCHORS, MAX_PATHS, MAX_STEPS = 10**10, 2**16, 20_000

Law = Literal["guided", "tilted", "physical"]
Scheme = Literal["trapezoid", "euler"]
Family = Literal["auto", "affine", "quadratic", "table", "fixed_tanh", "tanh"]
GainRule = Literal["halving", "armijo", "certificate"]


class Settings(BaseModel):
    """How to solve. docs/problem-file.md and docs/recipes.md explain each key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    seed: int = Field(default=0, ge=0, lt=2**63)
    recipe: Literal["default", "paper"] = "default"
    first_field: Literal["auto", "myopic", "neural"] = "auto"
    training_steps: int | None = Field(default=None, ge=1, le=10**6)
    reference: Literal["none", "auto", "riccati", "factorized", "hjb"] = "none"

    iterations: int = Field(default=60, ge=1, le=10_000)
    tolerance: float | None = Field(default=None, gt=0, le=1)
    stop: Literal["plateau", "iterations"] = "plateau"

    anchors: int | None = Field(default=None, ge=8, le=MAX_ANCHORS)
    paths: int | None = Field(default=None, ge=2, le=MAX_PATHS, multiple_of=2)
    knots: int | None = Field(default=None, ge=2, le=256)
    steps: int | None = Field(default=None, ge=1, le=MAX_STEPS)
    features: int | None = Field(default=None, ge=1, le=2048)
    growth: Annotated[float, Field(ge=1, le=16)] | Literal["adaptive"] | None = None
    certificate_paths: int | None = Field(default=None, ge=256, le=10**10)

    broad_share: float = Field(default=0.5, ge=0, le=1)
    broad_spread: float = Field(default=1.8, ge=0.1, le=10)
    broad_weight: float | None = Field(default=None, ge=1e-3, le=1e3)
    knot_spacing: Literal["graded", "even"] | None = None

    law: Law | None = None
    control_variate: bool | None = None
    scheme: Scheme | None = None
    richardson: bool = True
    tangent: Literal["auto", "open", "closed"] = "auto"

    field: Family = "auto"
    outside: Literal["extrapolate", "clamp"] = "extrapolate"
    warp: float = Field(default=0.0, ge=0, le=1)
    warp_coupling: float = Field(default=0.0, gt=-1, lt=1)

    evaluation: Literal["current", "once", "pooled"] = "current"
    damping: Literal["field", "action"] | None = None
    gain: Annotated[float, Field(gt=0, le=1)] | GainRule | None = None
    output: Literal["fields", "actions", "last"] = "fields"

    backend: Literal["auto", "numba", "torch"] = "auto"
    device: str = Field(default="auto", pattern=r"^(auto|cpu|cuda(:\d+)?)$")
    threads: int | None = Field(default=None, ge=1, le=1024)
