"""A recipe is a set of defaults. Whatever the user sets replaces that one part and leaves the others."""

from dataclasses import dataclass
from typing import Any, Literal

from scapi.problem.settings import Family, GainRule, Law, Scheme, Settings

_PARTS: dict[str, dict[str, Any]] = {
    "default": {
        "paths": 4,
        "growth": "adaptive",
        "broad_weight": 0.1,
        "knot_spacing": "graded",
        "law": "guided",
        "control_variate": True,
        "scheme": "trapezoid",
        "damping": "field",
        "gain": "halving",
    },
    "paper": {
        "paths": 128,
        "growth": 1.0,
        "broad_weight": 1.0,
        "knot_spacing": "even",
        "law": "tilted",
        "control_variate": False,
        "scheme": "euler",
        "damping": "action",
        "gain": 0.5,
    },
}


@dataclass(frozen=True)
class Opening:
    """The budgets of the first iterate, where the user sets none."""

    anchors: int
    knots: int
    steps: int
    units_per_factor: int
    curved_family: Family  # what `field: auto` means where an affine field is not exact


_OPENINGS = {"default": Opening(512, 8, 8, 8, "tanh"), "paper": Opening(256, 9, 32, 12, "fixed_tanh")}


@dataclass(frozen=True)
class Sampling:
    """How paths are drawn and turned into an estimate."""

    law: Law = "guided"
    scheme: Scheme = "trapezoid"
    control_variate: bool = True
    richardson: bool = True

    @property
    def order(self) -> int:
        """Of the scheme's weak error in the time step."""
        return 2 if self.scheme == "trapezoid" else 1


@dataclass(frozen=True)
class Mix:
    """The broad anchors, beside those that follow the factors' law."""

    share: float = 0.5
    spread: float = 1.8  # in stationary standard deviations
    weight: float = 0.1  # in the regression


@dataclass(frozen=True)
class Recipe:
    """The settings, with every part that they leave open filled in."""

    settings: Settings
    opening: Opening
    sampling: Sampling
    mix: Mix
    paths: int
    growth: float | Literal["adaptive"]
    knot_spacing: Literal["graded", "even"]
    damping: Literal["field", "action"]
    gain: float | GainRule

    @classmethod
    def of(cls, settings: Settings) -> "Recipe":
        parts = resolved(settings)
        return cls(
            settings,
            _OPENINGS[settings.recipe],
            Sampling(parts["law"], parts["scheme"], parts["control_variate"], settings.richardson),
            Mix(settings.broad_share, settings.broad_spread, parts["broad_weight"]),
            **{name: parts[name] for name in ("paths", "growth", "knot_spacing", "damping", "gain")},
        )

    @property
    def pooled(self) -> bool:
        """Whether every iterate simulates the first policy."""
        return self.settings.evaluation != "current"

    @property
    def iterations(self) -> int:
        return 1 if self.settings.evaluation == "once" else self.settings.iterations

    @property
    def is_warped(self) -> bool:
        return bool(self.settings.warp or self.settings.warp_coupling)

    @property
    def is_self_guided(self) -> bool:
        """Whether one field sets the policy, guides the paths and is their control variate, as the safeguards need."""
        smooth = self.settings.field not in ("quadratic", "table") and self.settings.outside == "extrapolate"
        guided = self.sampling.law == "guided" and self.sampling.control_variate
        return smooth and guided and self.damping == "field" and not (self.is_warped or self.pooled)

    @property
    def closes_loop(self) -> bool:
        """Whether the tangent follows the policy's answer to the state. The open loop is unstable where κ is large."""
        return self.is_self_guided and self.settings.tangent != "open"


def resolved(settings: Settings) -> dict[str, Any]:
    """Every key's value. None is left only for a budget that the solver chooses."""
    defaults = _PARTS[settings.recipe] | ({"scheme": "euler"} if settings.law == "physical" else {})
    return {name: defaults.get(name) if value is None else value for name, value in settings}
