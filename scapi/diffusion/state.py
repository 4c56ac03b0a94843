"""All that one iterate of a diffusion hands to the next, and its arrays in a checkpoint."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from scapi.arrays import Array, Arrays
from scapi.diffusion.budget import DiffusionBudget
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.paths.anchors import AnchorLaw
from scapi.diffusion.paths.pilot import Pilot
from scapi.diffusion.rules.coordinates import CoordinateFrame
from scapi.diffusion.rules.field import AdjointField
from scapi.diffusion.rules.greedy import GreedyRule
from scapi.loop.records import Iterate

LEAST_GAIN, MOST_SETBACKS = 0.25, 4

# The format of a checkpoint. An attribute is written only if it is listed here.
_STORED_LAW, _STORED_PILOT = ("knots", "means", "covariances"), ("states", "speeds", "noise")
_STORED_BUDGET = ("anchors", "units", "knots", "times")
_STORED_PROGRESS = ("reached", "complete", "settled", "gain", "setbacks", "drift", "abandoned")
_STORED_ITERATE = (  # noqa: SIM905
    "number movement certainty_equivalent value fit_error weight_error effective_sample_share kkt_gap gain path_steps "
    "seconds anchors features knots steps error_on_policy error_broad error_tail"
).split()


@dataclass(frozen=True)
class IterationProgress:
    """How far the iteration has come, and which safeguards are on."""

    reached: int = 0  # the knots before the horizon whose estimates have been trusted; earlier, the field is held
    complete: int = 0  # the iterates that have trusted all knots
    settled: bool = False  # from then on the form and the anchors' law stay
    gain: float = 1.0
    setbacks: int = 0
    drift: tuple[float, ...] = ()  # the last iterate's mean movement, by knot and action
    abandoned: bool = False  # no safeguard is left that the run can pay for

    def restarted(self) -> Self:
        """The progress after paths explode or the policy swings: back at the horizon, with one safeguard more."""
        return type(self)(gain=max(self.gain / 2, LEAST_GAIN) if self.setbacks else 1.0, setbacks=self.setbacks + 1)

    @property
    def takes_logarithms(self) -> bool:
        """Whether to step in log λ, if λ has a sign. Every other setback does, as neither step suits all models."""
        return self.setbacks % 2 == 1

    @property
    def fineness(self) -> float:
        """The factor by which setbacks have shortened the time steps."""
        return 2.0 ** min(max(self.setbacks - 1, 0), 2)


@dataclass(frozen=True)
class BestRule:
    """The best policy so far, by the lower end of its value on the pilot's paths."""

    rule: GreedyRule
    number: int  # of the iterate that made it; 0 for the first policy
    lower: float


@dataclass(frozen=True)
class DiffusionState:
    """The state of a run between two iterates."""

    budget: DiffusionBudget
    progress: IterationProgress
    rule: GreedyRule | None = None  # the policy to simulate next; None until the first has been made
    pilot: Pilot | None = None
    field: AdjointField | None = None  # the latest fit
    plateau: tuple[Array, ...] = ()  # the coefficients of the latest fits at the noise floor
    iterates: tuple[Iterate, ...] = ()
    best: BestRule | None = None  # None until a policy has had a finite value

    def to_arrays(self) -> dict[str, Any]:
        """The arrays of a checkpoint. Their names are a stored format."""
        assert self.rule and self.pilot and self.field  # noqa: PT018
        numbers = {
            "budget": _record(self.budget, _STORED_BUDGET),
            "course": _record(self.progress, _STORED_PROGRESS),
            "iterates": [_record(iterate, _STORED_ITERATE) for iterate in self.iterates],
            "best": self.best and {"number": self.best.number, "lower": self.best.lower},
        }
        law = self.pilot.law
        return {
            "state": np.frombuffer(json.dumps(numbers).encode(), np.uint8),
            "plateau": np.array(self.plateau),
            **self.rule.to_arrays("rule."),
            **(self.best.rule.to_arrays("best.") if self.best else {}),
            **self.field.to_arrays("field."),
            **law.frame.to_arrays("law.frame."),
            **_record(law, _STORED_LAW, "law."),
            **({} if law.ends is None else {"law.ends": law.ends}),
            **_record(self.pilot, _STORED_PILOT, "survey."),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays, problem: Diffusion) -> Self:
        numbers, frame = json.loads(arrays["state"].tobytes()), CoordinateFrame.from_arrays(arrays, "law.frame.")
        budget, progress, best = numbers["budget"], numbers["course"], numbers.get("best")
        law = AnchorLaw(frame, **{name: arrays[f"law.{name}"] for name in _STORED_LAW}, ends=arrays.get("law.ends"))
        return cls(
            DiffusionBudget(**budget | {"times": tuple(budget.get("times", ()))}),
            IterationProgress(**progress | {"drift": tuple(progress["drift"])}),
            GreedyRule.from_arrays(arrays, "rule.", problem),
            Pilot(law, **{name: arrays[f"survey.{name}"] for name in _STORED_PILOT}),
            AdjointField.from_arrays(arrays, "field."),
            tuple(arrays["plateau"]),
            tuple(Iterate(**iterate) for iterate in numbers["iterates"]),
            BestRule(GreedyRule.from_arrays(arrays, "best.", problem), best["number"], best["lower"]) if best else None,
        )


def _record(source: object, keys: Sequence[str], prefix: str = "") -> dict[str, Any]:
    return {prefix + key: getattr(source, key) for key in keys}
