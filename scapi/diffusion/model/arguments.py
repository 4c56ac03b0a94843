"""The numbers, names and settings of a `Diffusion`, read and checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.errors import InputError
from scapi.problem.constraints import Constraints, resolve
from scapi.problem.messages import BadKeyError, counted, digits, joined, shown
from scapi.problem.polyhedron import Polyhedron
from scapi.problem.schema import read_settings, read_typed_block
from scapi.problem.settings import Settings
from scapi.problem.values import Axis, distinct_names, is_collection, row_labels, to_integer, vector

APPLICABLE = (  # noqa: SIM905
    "seed recipe first_field training_steps iterations tolerance stop anchors paths knots steps features field gain "
    "evaluation control_variate broad_share broad_spread broad_weight knot_spacing certificate_paths threads"
).split()  # the solver's keys that a Diffusion takes
_FIXED = {"backend": "torch", "device": "cpu"}  # settings that have one possible value


def plain(value: Any) -> Any:
    """The same value with lists in place of tensors, at any depth."""
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "requires_grad") else value


def read_count(value: Any, key: str, most: int) -> int:
    try:
        count = to_integer(value)
    except InputError:
        raise BadKeyError(key, f"expected how many there are, such as 2, but got {shown(value)}.") from None
    if not 1 <= count <= most:
        raise BadKeyError(key, f"a model has from 1 to {most} {key}, and this one has {count:,}.")
    return count


def read_axis(noun: str, names: Any, count: int) -> Axis:
    """The names of the states or of the actions: by default s0, s1, … or a0, a1, …."""
    key = f"{noun}_names"
    axis = Axis(noun, tuple(f"{noun[0]}{i}" for i in range(count)) if names is None else distinct_names(names, key))
    if len(axis) != count:
        raise BadKeyError(key, f"has {counted(len(axis), 'name')}, but the model has {counted(count, noun)}.")
    return axis


def read_start(start: Any, names: Any, most: int) -> tuple[Axis, Array]:
    count = len(start) if is_collection(start) else 1
    if not 1 <= count <= most:
        raise BadKeyError("start", f"a model has from 1 to {most} states, and this one has {count:,}.")
    states = read_axis("state", row_labels(start) if names is None else names, count)
    return states, vector(start, states, "start")


def read_domain(lower: Any, upper: Any, states: Axis, start: Array) -> tuple[Array, Array]:
    low, high = (
        vector(value if is_collection(value) else [value] * len(states), states, key, np.full(len(states), free))
        for value, key, free in ((lower, "state_lower", -np.inf), (upper, "state_upper", np.inf))
    )
    for state in range(len(states)):
        name, sides = states.describe([state]), f"[{digits(low[state])}, {digits(high[state])}]"
        if not low[state] < high[state]:
            raise BadKeyError("state_lower", f"must be below state_upper, but the domain of {name} is {sides}.")
        if not low[state] <= start[state] <= high[state]:
            reason = f"{name} starts at {digits(start[state])}, outside its domain {sides}."
            raise BadKeyError("start", f"{reason} Move the start, or widen state_lower and state_upper.")
    return low, high


def read_limits(lower: Any, upper: Any, linear: Any, actions: Axis) -> Polyhedron:
    try:
        return resolve(Constraints(lower=plain(lower), upper=plain(upper), linear=plain(linear)), actions)[1]
    except BadKeyError as error:
        key = "lower, upper and linear" if error.key == "constraints" else error.key.removeprefix("constraints.")
        raise BadKeyError(key, error.reason) from None


def read_model_settings(solver: Settings | Mapping[str, Any] | None) -> Settings:
    """The `solver` argument as settings. It refuses those that only a portfolio can use."""
    if isinstance(solver, Settings):
        solver = solver.model_dump(exclude_unset=True)
    settings = read_typed_block(Settings, {} if solver is None else solver, "solver")
    for key, value in settings.model_dump(exclude_defaults=True).items():
        if key in _FIXED and value != _FIXED[key]:
            reason = f"is {value}, but a Diffusion's functions run in PyTorch on the CPU. Leave it out."
        elif key == "field" and value not in ("affine", "tanh"):
            reason = f"is {value}, which is for portfolios. A Diffusion takes auto, affine or tanh."
        elif key == "gain" and isinstance(value, str):
            reason = f"is {value}, a rule for portfolios. A Diffusion takes a number above 0 and up to 1."
        elif key not in APPLICABLE and key not in _FIXED:
            reason = f"does not apply to a Diffusion. Leave it out. The settings are {joined(APPLICABLE, most=30)}."
        else:
            continue
        raise BadKeyError(f"solver.{key}", reason)
    return read_settings(settings.model_dump(exclude_unset=True) | _FIXED)
