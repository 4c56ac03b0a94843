"""All that one iterate of a diffusion hands to the next, and the same as arrays, whose names are a stored format."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from scapi.arrays import Array, Arrays
from scapi.diffusion.anchors import Frame, Law
from scapi.diffusion.budget import DiffusionBudget
from scapi.diffusion.field import AdjointField, Form
from scapi.diffusion.greedy import Rule
from scapi.diffusion.network import Network
from scapi.diffusion.survey import Survey
from scapi.loop.records import Iterate
from scapi.numerics.fields.features import features_arrays, read_features

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion


LEAST_GAIN, MOST_SETBACKS = 0.25, 4


@dataclass(frozen=True)
class Course:
    """How far the iteration has come."""

    reached: int = 0  # the knots before the horizon whose estimates have been trusted; earlier, the field is held
    complete: int = 0  # the iterates that have trusted all knots
    settled: bool = False  # from then on the form and the anchors' law stay
    gain: float = 1.0
    setbacks: int = 0
    drift: tuple[float, ...] = ()  # the last iterate's mean movement, by knot and action
    abandoned: bool = False  # no safeguard is left that the run can pay for

    def begun_again(self) -> Course:
        """After paths that explode or a policy that swings: from the horizon, and with one safeguard more."""
        return Course(gain=max(self.gain / 2, LEAST_GAIN) if self.setbacks else 1.0, setbacks=self.setbacks + 1)

    @property
    def takes_logarithms(self) -> bool:
        """Every other safeguard steps in the logarithm of λ, if λ has a sign. Neither kind of step suits all models."""
        return self.setbacks % 2 == 1

    @property
    def fineness(self) -> float:
        """By which the time steps are shortened."""
        return 2.0 ** min(max(self.setbacks - 1, 0), 2)


@dataclass(frozen=True)
class BestRule:
    """The best policy so far, by the lower end of its value on the survey's paths."""

    rule: Rule
    number: int  # of the iterate that made it; 0 for the first policy
    lower: float


@dataclass(frozen=True)
class DiffusionState:
    budget: DiffusionBudget
    course: Course
    rule: Rule | None = None  # the policy to simulate next; None until the first has been made
    survey: Survey | None = None
    field: AdjointField | None = None  # the latest fit
    plateau: tuple[Array, ...] = ()  # the coefficients of the latest fits at the noise floor
    iterates: tuple[Iterate, ...] = ()
    best: BestRule | None = None  # None until a policy has had a finite value

    def to_arrays(self) -> dict[str, Any]:
        assert self.rule and self.survey and self.field  # noqa: PT018
        numbers = {
            "budget": asdict(self.budget),
            "course": asdict(self.course),
            "iterates": list(map(asdict, self.iterates)),
            "best": self.best and {"number": self.best.number, "lower": self.best.lower},
        }
        law = self.survey.law
        return {
            "state": np.frombuffer(json.dumps(numbers).encode(), np.uint8),
            "plateau": np.array(self.plateau),
            **rule_arrays(self.rule, "rule."),
            **(rule_arrays(self.best.rule, "best.") if self.best else {}),
            **_field_arrays(self.field, "field."),
            **_prefixed("law.frame.", vars(law.frame)),
            **_prefixed("law.", {"knots": law.knots, "means": law.means, "covariances": law.covariances}),
            **({} if law.ends is None else {"law.ends": law.ends}),
            **_prefixed("survey.", {name: value for name, value in vars(self.survey).items() if name != "law"}),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays, problem: Diffusion) -> DiffusionState:
        numbers = json.loads(arrays["state"].tobytes())
        law = Law(
            Frame(**_under("law.frame.", arrays)),
            arrays["law.knots"],
            arrays["law.means"],
            arrays["law.covariances"],
            arrays.get("law.ends"),
        )
        course = Course(**numbers["course"] | {"drift": tuple(numbers["course"]["drift"])})
        budget = DiffusionBudget(**numbers["budget"] | {"times": tuple(numbers["budget"].get("times", ()))})
        state = cls(budget, course, read_rule(arrays, "rule.", problem))
        return replace(
            state,
            survey=Survey(law, **_under("survey.", arrays)),
            field=_read_field(arrays, "field."),
            plateau=tuple(arrays["plateau"]),
            iterates=tuple(Iterate(**iterate) for iterate in numbers["iterates"]),
            best=BestRule(read_rule(arrays, "best.", problem), **numbers["best"]) if numbers.get("best") else None,
        )


def rule_arrays(rule: Rule, prefix: str) -> dict[str, Any]:
    network = _prefixed(f"{prefix}network.", rule.network.to_arrays() if rule.network else {})
    return {f"{prefix}recentres": np.array(rule.recentres), **_field_arrays(rule.field, f"{prefix}field."), **network}


def read_rule(arrays: Arrays, prefix: str, problem: Diffusion) -> Rule:
    stored = _under(f"{prefix}network.", arrays)
    network = Network.from_arrays(stored, problem) if stored else None
    return Rule(_read_field(arrays, f"{prefix}field."), bool(arrays[f"{prefix}recentres"]), network)


def _field_arrays(field: AdjointField, prefix: str) -> dict[str, Any]:
    own = {
        "knots": field.knots,
        "signs": field.form.signs,
        "positive": field.form.positive,
        "coefficients": field.coefficients,
        "layer": np.array(field.layer),
    }
    frame = _prefixed(f"{prefix}frame.", vars(field.form.frame))
    return _prefixed(prefix, own) | frame | features_arrays(field.features, f"{prefix}features.")


def _read_field(arrays: Arrays, prefix: str) -> AdjointField:
    form = Form(Frame(**_under(f"{prefix}frame.", arrays)), arrays[f"{prefix}signs"], arrays[f"{prefix}positive"])
    features = read_features(arrays, f"{prefix}features.")
    layer = float(arrays.get(f"{prefix}layer", 0))
    return AdjointField(form, arrays[f"{prefix}knots"], features, arrays[f"{prefix}coefficients"], layer)


def _prefixed(prefix: str, arrays: Arrays) -> dict[str, Any]:
    return {prefix + name: np.asarray(array) for name, array in arrays.items()}


def _under(prefix: str, arrays: Arrays) -> dict[str, Any]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
