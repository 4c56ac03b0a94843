"""Numbers that tell whether two models are the same, since their functions are never stored."""

import numpy as np

from scapi.arrays import Array
from scapi.errors import InputError
from scapi.problem.model.derivatives import fixed_weights
from scapi.problem.model.functions import Functions
from scapi.problem.model.points import Points, Region

_POINTS = 256  # each at its own time, so that a date that moves by 0.4% of the horizon shows


def function_prints(functions: Functions, region: Region, action: Array) -> dict[str, Array]:
    """For each function, numbers of order 1 that move by about the relative change of any entry of its result."""
    far_actions = region.actions.toward(action, region.far_actions(action, _POINTS // 4), share=0.9)
    far = Points(region.times(_POINTS // 4), region.far_states(_POINTS // 4, reach=10), far_actions)
    prints: dict[str, list[Array]] = {}
    for points in (region.near(action, _POINTS), far):
        try:
            for function, arguments in functions.calls(points):
                values = function(*arguments).detach().reshape(len(points.times), -1).numpy()
                prints.setdefault(function.name, []).append(_condensed(values))
        except InputError:
            if points is not far:  # far away, a function may refuse its arguments
                raise
    return {name: np.concatenate(parts) for name, parts in prints.items()}


def _condensed(values: Array) -> Array:
    values = np.nan_to_num(values, nan=0, posinf=0, neginf=0).clip(-1e100, 1e100)
    sizes = np.quantile(np.abs(values), 0.75, axis=0)
    sizes = np.where(sizes > 1e-150, sizes, 1)
    weights = fixed_weights(len(sizes)).numpy() / np.sqrt(len(sizes))
    return np.append(np.arcsinh(values / sizes), np.log(sizes)).reshape(-1, len(sizes)) @ weights
