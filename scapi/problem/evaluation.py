"""The `evaluation:` block: a target return, and the user's own policies to set beside the solved one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.problem.limits import MAX_POSITION
from scapi.problem.messages import BadKeyError, at_key, digits, shown
from scapi.problem.schema import EvaluationBlock, read_block
from scapi.problem.values import (
    NULL_WORDS,
    Axis,
    distinct_names,
    is_collection,
    keyed,
    number_within,
    row_labels,
    to_finite,
    to_name,
    vector,
)

SOLVED = "solved"  # the solved policy's name in every table
SOLVED_AT = {1.0: SOLVED, 0.5: "solved at ½", 0.0: "solved at 0"}  # by the predictability that it was solved for
MOST_POLICIES = 20
TARGETS = (-0.5, 0.5)

_CASH = "cash"
_LIKE_PERCENTS = 20.0  # times wealth, in long positions alone
_ROUNDING = 5e-4  # of weights that are typed with cash, and must add up to 1


@dataclass(frozen=True, eq=False)
class GlidePath:
    """Weights that depend on the date alone: linear between the stated years, and level before and after them.

    Fixed weights are a glide path of one year.
    """

    assets: tuple[str, ...]
    years: Array  # (dates,), rising
    weights: Array  # (dates, assets), in shares of wealth; the rest is cash

    def at(self, year: float) -> Array:
        """The weights so many years from today, (assets,)."""
        place = float(np.interp(year, self.years, np.arange(len(self.years))))
        before, after = self.weights[int(place)], self.weights[min(int(place) + 1, len(self.years) - 1)]
        return np.asarray(before + place % 1 * (after - before))

    def stated(self) -> dict[str, Any]:
        """The policy as a file gives it, without the assets that it never holds."""
        held = np.flatnonzero(self.weights.any(axis=0))
        mixes = [{self.assets[asset]: float(weights[asset]) for asset in held} for weights in self.weights]
        years = (repr(year).removesuffix(".0") for year in self.years.tolist())  # as a `--set` would name them
        return mixes[0] if len(mixes) == 1 else {"years": dict(zip(years, mixes, strict=True))}


@dataclass(frozen=True, eq=False)
class EvaluationDesign:
    """What the solved policy is compared with."""

    target: float = 0.0  # a yearly return, compounded once a year, and relative to L if there is one
    policies: dict[str, GlidePath] = field(default_factory=dict)

    def stated(self) -> dict[str, Any]:
        return {"target": self.target, "policies": {name: path.stated() for name, path in self.policies.items()}}


def read_evaluation(value: Any, assets: tuple[str, ...], horizon: float) -> EvaluationDesign | None:
    """Check an `evaluation:` block against a market's assets and the horizon. None stays None."""
    if value is None:
        return None
    block = read_block(EvaluationBlock, value.stated() if isinstance(value, EvaluationDesign) else value, "evaluation")
    key, given = "evaluation.policies", {} if block.policies is None else block.policies
    if not isinstance(given, Mapping):
        example = f"{{all in one: {{{assets[0]}: 100%}}}}"
        raise BadKeyError(key, f"expected a name for each policy, but got {shown(given)}. Write it as {example}.")
    names = distinct_names([policy_name(name, key) for name in given], key)
    given = {name: policy for name, policy in zip(names, given.values(), strict=True) if policy is not None}
    if len(given) > MOST_POLICIES:
        raise BadKeyError(key, f"has {len(given):,} policies, and the limit is {MOST_POLICIES}. Keep fewer.")
    policies = {name: read_glide_path(policy, assets, horizon, f"{key}.{name[:60]}") for name, policy in given.items()}
    return EvaluationDesign(0.0 if block.target is None else read_target(block.target, "evaluation.target"), policies)


def read_target(value: object, key: str) -> float:
    return number_within(value, key, TARGETS, "Write 4% a year as 0.04 or 4%.")


def policy_name(value: object, key: str) -> str:
    """A name for one of the user's policies, which no solved policy may have."""
    if (name := to_name(value, key)).strip().casefold() in SOLVED_AT.values():
        raise BadKeyError(key, f"{shown(name)} is what the tables call a policy that scapi solved. Pick another name.")
    return name


def read_glide_path(value: Any, assets: tuple[str, ...], horizon: float, key: str) -> GlidePath:
    """Read fixed weights by asset, or `{years: {0: weights, 20: weights}}`."""
    axis = Axis("asset", assets)
    if not (
        isinstance(value, Mapping) and "years" in value and ("years" not in assets or is_collection(value["years"]))
    ):
        return GlidePath(assets, np.zeros(1), _mix(value, axis, key)[None])
    by_year, key = keyed(value, ["years"], key).get("years"), f"{key}.years"
    if not (isinstance(by_year, Mapping) and by_year):
        example = f"{{0: {{{assets[0]}: 90%}}, {horizon:g}: {{{assets[0]}: 30%}}}}"
        raise BadKeyError(key, f"expected the weights in some years, but got {shown(by_year)}. Write it as {example}.")
    mixes: dict[float, Array] = {}
    for text, mix in by_year.items():
        with at_key(key):
            year = to_finite(text)
        if year < 0 or year in mixes:
            fault = "is in the past" if year < 0 else "is given twice"
            raise BadKeyError(key, f"year {digits(year)} {fault}. Give each once, in years from today.")
        if year > horizon:
            raise BadKeyError(
                key,
                f"year {digits(year)} is past the horizon of {digits(horizon)} year{'s' * (horizon != 1)}. Count years "
                "from today, and end the glide path by the horizon, or lengthen investor.horizon.",
            )
        mixes[year] = _mix(mix, axis, f"{key}.{text}")
    return GlidePath(assets, np.array(sorted(mixes)), np.array([mixes[year] for year in sorted(mixes)]))


def _mix(value: Any, axis: Axis, key: str) -> Array:
    """One portfolio, (assets,). An asset that is left out is not held. Cash may be named, and is then checked."""
    if callable(value):
        raise BadKeyError(key, "a function cannot be saved with a run. Pass it to scapi.evaluate(problem, function).")
    if not is_collection(value) and len(axis) > 1:
        example = f"{{{axis.names[0]}: 60%, {axis.names[1]}: 40%}}"
        raise BadKeyError(key, f"expected weights by asset, but got {shown(value)}. Write them as {example}.")
    if isinstance(value, Mapping) and any(isinstance(each, Mapping) for each in value.values()):
        example = f"{{years: {{0: {{{axis.names[0]}: 90%}}, ...}}}}"
        raise BadKeyError(key, f"expected a number for each asset, but got a mapping. Write a glide path as {example}.")
    labels = map(str, row_labels(value, axis) or ())
    cash = next((label for label in labels if label.casefold() == _CASH and label not in axis.names), None)
    whole = Axis("asset", (*axis.names, cash)) if cash else axis
    weights = vector(value, whole, key, default=np.zeros(len(whole)))
    if (weights.min() >= 0 and weights.sum() >= _LIKE_PERCENTS) or abs(weights.sum() / 100 - 1) <= _ROUNDING:
        raise BadKeyError(key, f"the weights add up to {weights.sum():g} times wealth. Write 60% as 0.6 or 60%.")
    if (largest := np.abs(weights).max()) > MAX_POSITION:
        raise BadKeyError(key, f"has a position of {largest:g} times wealth. Give shares of wealth, such as 0.6.")
    if isinstance(value, Mapping | list):
        _require_percent_signs(list(value.values() if isinstance(value, Mapping) else value), key)
    if cash and abs(weights.sum() - 1) > _ROUNDING:
        raise BadKeyError(
            key,
            f"with cash the weights add up to {weights.sum():.2%}. Make it 100%, or leave cash out: it is the rest.",
        )
    return weights[: len(axis)]


def _require_percent_signs(typed: list[Any], key: str) -> None:
    """Refuse a weight that seems to have lost its sign among percents, as the 5 of `{stocks: 60%, gold: 5}`."""
    texts = [each.strip() for each in typed if isinstance(each, str) and each not in NULL_WORDS]
    bare = [text for text in texts if not text.endswith(("%", "％"))]
    # A saved file writes 100% as 1.0, and a `--set` may put a percent beside it.
    doubtful = (text for text in bare if abs(to_finite(text)) >= (2 if "." in text else 1))
    if len(bare) < len(texts) and (text := next(doubtful, None)):
        meant = f"{digits(100 * to_finite(text))}%"
        raise BadKeyError(
            key, f"{text} stands among percents, and would be {meant} of wealth. Write {text}% or {meant}."
        )
