"""Refuse a function that is random, that mixes paths, or whose autograd derivatives are not its true ones."""

from collections.abc import Sequence

import torch
from torch import Tensor

from scapi.problem.messages import BadKeyError
from scapi.problem.model.derivatives import Projection, fixed_weights
from scapi.problem.model.function import ModelFunction, at_point

_STEPS = (1e-4, 1e-6)  # as shares of each variable. A fault must show at both.
_COLUMNS = 64  # differenced in one call
_CAUSES = "Expected PyTorch operations throughout: .detach(), .item(), torch.tensor(...) and NumPy hide a dependence."


def check_function(function: ModelFunction, arguments: Sequence[Tensor]) -> None:
    projection = Projection(function, arguments)
    _require_pathwise(projection)
    sizes = projection.variables.abs()
    sizes = torch.where(sizes > 0, torch.maximum(sizes, sizes.mean(dim=0) / 10), 1.0)
    direction = sizes * fixed_weights(sizes.shape[1])
    gradient, curvature = projection.derivatives(projection.variables, direction)
    _require_true_gradient(projection, gradient, sizes)
    _require_true_curvature(projection, gradient, curvature, direction)


def _require_pathwise(projection: Projection) -> None:
    function, arguments, values = projection.function, projection.arguments, projection.values

    def first_change(rows: slice) -> int | None:
        again = function(*(argument[rows] for argument in arguments)).detach().reshape(values[rows].shape)
        changed = ((again - values[rows]).abs() > 1e-10 * values.abs().amax(dim=0) + 1e-14 * values.abs().max()).any(1)
        return int(changed.nonzero()[0]) + (rows.start or 0) if changed.any() else None

    if (row := first_change(slice(None))) is not None:
        raise BadKeyError(
            function.name,
            f"gave two results {at_point(arguments, row)}. Expected the same result for the same arguments: the "
            "solver draws all the noise. Remove random numbers and kept state, and call .eval() on a module.",
        )
    for rows in (slice(2, None), slice(0, 2), slice(3, 4)):
        if (row := first_change(rows)) is not None:
            raise BadKeyError(
                function.name,
                f"mixes paths: its result {at_point(arguments, row)} changes with the other rows. Expected each row "
                "to depend on its own time, state and action alone. Look for a sum or a mean without dim=1, or for "
                f"t[0] and s[0] in place of t and s[:, 0]. {function.expected}",
            )


def _require_true_gradient(projection: Projection, gradient: Tensor, sizes: Tensor) -> None:
    for columns in torch.arange(gradient.shape[1]).split(_COLUMNS):
        is_wrong = torch.ones(len(gradient), len(columns), dtype=torch.bool)
        for step in _STEPS:
            steps = step * sizes[:, columns]
            left, right = _one_sided_slopes(projection, columns, steps)
            is_wrong &= _is_outside(gradient[:, columns], left, right, 1e-13 * projection.size / steps)
        if is_wrong.any():
            row, place = is_wrong.nonzero()[0].tolist()
            column = int(columns[place])
            variable = f"s[:, {column}]" if column < projection.states else f"a[:, {column - projection.states}]"
            slope = float(left[row, place] + right[row, place]) / 2
            size = f"{float(gradient[row, column]) / slope:.4g} times the true one" if slope else "not the true 0"
            raise BadKeyError(
                projection.function.name,
                f"its autograd gradient disagrees with finite differences {at_point(projection.arguments, row)}: "
                f"the slope in {variable} is {size}. {_CAUSES}",
            )


def _one_sided_slopes(projection: Projection, columns: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Each is (points, columns)."""
    points, count = steps.shape
    rows = torch.arange(points).repeat_interleave(count)
    moves = torch.zeros(points * count, projection.variables.shape[1], dtype=torch.float64)
    moves[torch.arange(len(moves)), columns.repeat(points)] = steps.flatten()
    with torch.no_grad():
        low, middle, high = (projection(projection.variables[rows] + sign * moves, rows) for sign in (-1, 0, 1))
    return (middle - low).reshape(steps.shape) / steps, (high - middle).reshape(steps.shape) / steps


def _require_true_curvature(projection: Projection, gradient: Tensor, curvature: Tensor, direction: Tensor) -> None:
    """A custom backward pass may be right and still not be differentiable itself."""
    is_wrong = torch.ones_like(gradient, dtype=torch.bool)
    rounding = 1e-12 * (gradient.abs() + projection.size / direction)
    for step in _STEPS:
        low, high = (projection.derivatives(projection.variables + h * direction, direction)[0] for h in (-step, step))
        is_wrong &= _is_outside(curvature, (gradient - low) / step, (high - gradient) / step, rounding / step)
    if is_wrong.any():
        raise BadKeyError(
            projection.function.name,
            "its autograd second derivative disagrees with finite differences "
            f"{at_point(projection.arguments, int(is_wrong.nonzero()[0, 0]))}. {_CAUSES} So does a custom backward "
            "pass that is not differentiable.",
        )


def _is_outside(slope: Tensor, left: Tensor, right: Tensor, rounding: Tensor) -> Tensor:
    """At a kink or a steep bend the two sides differ, and that widens the range. NaN is never outside."""
    slack = (left - right).abs() + 1e-4 * (left.abs() + right.abs()) + rounding
    return (slope - (left + right) / 2).abs() > slack
