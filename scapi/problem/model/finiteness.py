"""An action at which the model is finite, or an error that names the function that never is."""

from collections.abc import Sequence

import torch
from torch import Tensor

from scapi.arrays import Array
from scapi.errors import InputError
from scapi.problem.messages import BadKeyError
from scapi.problem.model.derivatives import Projection
from scapi.problem.model.function import ModelFunction, at_point
from scapi.problem.model.functions import Functions
from scapi.problem.model.points import Region


def find_safe_action(functions: Functions, region: Region) -> Array:
    failures = []
    for action in region.actions.candidates():
        try:
            # The start may lie on the domain's edge, where a square root has a value and no slope.
            for points in (region.near(action, action_spread=0), region.near(action)):
                for function, arguments in functions.calls(points):
                    require_smooth(function, arguments)
            for function, arguments in functions.calls(region.at_start(action), terminal=False):
                require_finite(function, arguments, function(*arguments))
        except BadKeyError as failure:
            if failure.key == "terminal_reward":  # which no action can mend
                raise
            failures.append(failure)
        else:
            return action
    raise _most_telling(failures)


def _most_telling(failures: Sequence[BadKeyError]) -> InputError:
    """An action may trip one function by itself, and so hide the one that fails at every action. That comes later."""
    order = list(Functions.__dataclass_fields__)
    last = max((failure.key for failure in failures), key=order.index)
    found = [failure for failure in failures if failure.key == last]
    return next((failure for failure in found if not isinstance(failure, _NotFiniteError)), found[0])


class _NotFiniteError(BadKeyError):
    pass


def require_smooth(function: ModelFunction, arguments: Sequence[Tensor]) -> None:
    projection = Projection(function, arguments)
    gradient, curvature = projection.derivatives(projection.variables, torch.ones_like(projection.variables))
    require_finite(function, arguments, projection.values)
    advice = " torch.where passes on the NaN slope of the branch that it does not take: clamp that branch's argument."
    require_finite(function, arguments, gradient, "has a gradient of", advice)
    require_finite(function, arguments, curvature, "has a second derivative of", advice)


def require_finite(
    function: ModelFunction, arguments: Sequence[Tensor], values: Tensor, verb: str = "returned", advice: str = ""
) -> None:
    values = values.detach().reshape(len(values), -1)
    if len(bad := (~values.isfinite()).nonzero()):
        value = float(values[tuple(bad[0])])
        raise _NotFiniteError(
            function.name,
            f"{verb} {'NaN' if value != value else value} {at_point(arguments, int(bad[0, 0]))}. Expected finite "
            f"numbers near the start. Correct the function, or bound the actions and states to where it is defined."
            f"{advice}",
        )
