"""What calling a model's functions shows: whether they are sound, and what the engine may assume of them.

A function is refused if it is random, mixes paths, is nowhere finite, or has wrong autograd derivatives. Sound ones
show which states stay positive and whether the Hamiltonian is quadratic. Their values also serve as a fingerprint.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from scapi.arrays import Array
from scapi.diffusion.model.functions import SIGNATURES, Functions, ModelFunction, at_point, derivative
from scapi.diffusion.model.points import TrialPoints, TrialRegion
from scapi.errors import InputError
from scapi.problem.messages import BadKeyError
from scapi.problem.user_errors import error_summary

_STEPS = (1e-4, 1e-6)  # of finite differences, as shares of each variable. A fault must show at both.
_COLUMNS = 64  # variables differenced in one call
_TRIALS = 128  # points at which a property is tested
_POINTS = 256  # of a fingerprint, each at its own time, so that a date that moves by 0.4% of the horizon shows
_CAUSES = "Expected PyTorch operations throughout: .detach(), .item(), torch.tensor(...) and NumPy hide a dependence."


class _ReducedFunction:
    """A model's function reduced to one number a path, with its first two derivatives in the state and the action.

    Each entry of its result is weighed by its own size, so that a small one is not lost beside a large one.
    """

    def __init__(self, function: ModelFunction, arguments: Sequence[Tensor]) -> None:
        self.function, self.arguments = function, arguments
        self.variables = torch.cat(tuple(arguments[-2:]), dim=1)  # (paths, states + actions)
        self.states = arguments[-2:][0].shape[1]
        self.values = function(*arguments).detach().reshape(len(self.variables), -1)
        sizes = self.values.abs().nan_to_num(0, 0, 0).amax(dim=0)
        self._weights = _fixed_weights(len(sizes)) / torch.where(sizes > 1e-150, sizes, 1)
        self.size = float((self._weights * sizes).sum())

    def __call__(self, variables: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """The reduced function, (points,). rows: the points whose times go with these variables."""
        if len(self.arguments) == 1:
            result = self.function(variables)
        else:
            result = self.function(self.arguments[0][rows], variables[:, : self.states], variables[:, self.states :])
        return result.reshape(len(variables), -1) @ self._weights

    def derivatives(self, variables: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and the Hessian times the direction. Both are shaped as the variables."""
        variables = variables.clone().requires_grad_()
        value = self(variables)
        try:
            gradient = derivative(value.sum(), variables, again=True)
            return gradient.detach(), derivative((gradient * direction).sum(), variables)
        except RuntimeError as error:
            raise BadKeyError(
                self.function.name,
                f"autograd cannot differentiate it twice {at_point(self.arguments, 0)} ({error_summary(error)}). "
                "Expected PyTorch operations with second derivatives, and no change in place to a value in use.",
            ) from error


class _NotFiniteError(BadKeyError):
    """A function, or one of its derivatives, is NaN or infinite."""


def find_safe_action(functions: Functions, region: TrialRegion) -> Array:
    """A feasible action at which the model is smooth near the start, or an error that names the function at fault."""
    failures = []
    for action in region.actions.candidates():
        try:
            # The start may lie on the domain's edge, where a square root has a value and no slope.
            for points in (region.near(action, action_spread=0), region.near(action)):
                for function, arguments in functions.calls(points):
                    _require_smooth(function, arguments)
            for function, arguments in functions.calls(region.at_start(action), terminal=False):
                _require_finite(function, arguments, function(*arguments))
        except BadKeyError as failure:
            if failure.key == "terminal_reward":  # which no action can mend
                raise
            failures.append(failure)
        else:
            return action
    raise _most_telling(failures)


def _most_telling(failures: Sequence[BadKeyError]) -> InputError:
    """The failure of the function that is called last. An action may trip an earlier one, and so hide the cause."""
    order = list(SIGNATURES)
    last = max((failure.key for failure in failures), key=order.index)
    found = [failure for failure in failures if failure.key == last]
    return next((failure for failure in found if not isinstance(failure, _NotFiniteError)), found[0])


def _require_smooth(function: ModelFunction, arguments: Sequence[Tensor]) -> None:
    reduced = _ReducedFunction(function, arguments)
    gradient, curvature = reduced.derivatives(reduced.variables, torch.ones_like(reduced.variables))
    _require_finite(function, arguments, reduced.values)
    advice = " torch.where passes on the NaN slope of the branch that it does not take: clamp that branch's argument."
    _require_finite(function, arguments, gradient, "has a gradient of", advice)
    _require_finite(function, arguments, curvature, "has a second derivative of", advice)


def _require_finite(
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


def check_function(function: ModelFunction, arguments: Sequence[Tensor]) -> None:
    """Refuse a function that is random, that mixes paths, or whose autograd derivatives are not its true ones."""
    reduced = _ReducedFunction(function, arguments)
    _require_pathwise(reduced)
    sizes = reduced.variables.abs()
    sizes = torch.where(sizes > 0, torch.maximum(sizes, sizes.mean(dim=0) / 10), 1.0)
    direction = sizes * _fixed_weights(sizes.shape[1])
    gradient, curvature = reduced.derivatives(reduced.variables, direction)
    _require_true_gradient(reduced, gradient, sizes)
    _require_true_curvature(reduced, gradient, curvature, direction)


def _require_pathwise(reduced: _ReducedFunction) -> None:
    function, arguments, values = reduced.function, reduced.arguments, reduced.values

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


def _require_true_gradient(reduced: _ReducedFunction, gradient: Tensor, sizes: Tensor) -> None:
    for columns in torch.arange(gradient.shape[1]).split(_COLUMNS):
        is_wrong = torch.ones(len(gradient), len(columns), dtype=torch.bool)
        for step in _STEPS:
            steps = step * sizes[:, columns]
            left, right = _one_sided_slopes(reduced, columns, steps)
            is_wrong &= _is_outside(gradient[:, columns], left, right, 1e-13 * reduced.size / steps)
        if is_wrong.any():
            row, place = is_wrong.nonzero()[0].tolist()
            column = int(columns[place])
            variable = f"s[:, {column}]" if column < reduced.states else f"a[:, {column - reduced.states}]"
            slope = float(left[row, place] + right[row, place]) / 2
            size = f"{float(gradient[row, column]) / slope:.4g} times the true one" if slope else "not the true 0"
            raise BadKeyError(
                reduced.function.name,
                f"its autograd gradient disagrees with finite differences {at_point(reduced.arguments, row)}: "
                f"the slope in {variable} is {size}. {_CAUSES}",
            )


def _one_sided_slopes(reduced: _ReducedFunction, columns: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """The backward and the forward difference quotients in these variables, each (points, columns)."""
    points, count = steps.shape
    rows = torch.arange(points).repeat_interleave(count)
    moves = torch.zeros(points * count, reduced.variables.shape[1], dtype=torch.float64)
    moves[torch.arange(len(moves)), columns.repeat(points)] = steps.flatten()
    with torch.no_grad():
        low, middle, high = (reduced(reduced.variables[rows] + sign * moves, rows) for sign in (-1, 0, 1))
    return (middle - low).reshape(steps.shape) / steps, (high - middle).reshape(steps.shape) / steps


def _require_true_curvature(reduced: _ReducedFunction, gradient: Tensor, curvature: Tensor, direction: Tensor) -> None:
    """Check the second derivative: a custom backward pass may be right and still not be differentiable itself."""
    is_wrong = torch.ones_like(gradient, dtype=torch.bool)
    rounding = 1e-12 * (gradient.abs() + reduced.size / direction)
    for step in _STEPS:
        low, high = (reduced.derivatives(reduced.variables + h * direction, direction)[0] for h in (-step, step))
        is_wrong &= _is_outside(curvature, (gradient - low) / step, (high - gradient) / step, rounding / step)
    if is_wrong.any():
        raise BadKeyError(
            reduced.function.name,
            "its autograd second derivative disagrees with finite differences "
            f"{at_point(reduced.arguments, int(is_wrong.nonzero()[0, 0]))}. {_CAUSES} So does a custom backward "
            "pass that is not differentiable.",
        )


def _is_outside(slope: Tensor, left: Tensor, right: Tensor, rounding: Tensor) -> Tensor:
    """Where a slope disagrees with both one-sided ones. A kink or a steep bend widens the range. NaN agrees."""
    slack = (left - right).abs() + 1e-4 * (left.abs() + right.abs()) + rounding
    return (slope - (left + right) / 2).abs() > slack


def inferred_lower(functions: Functions, region: TrialRegion, action: Array) -> Array:
    """The domain's lower bounds, with 0 for each state that has none and cannot be negative."""
    unbounded = np.flatnonzero(np.isinf(region.lower) & (region.start >= 0) & (region.upper > 0)).tolist()
    lower = region.lower.copy()
    lower[[state for state in unbounded if _is_undefined_below(functions, region, action, state)]] = 0
    # One state may stay positive only while another does. So assume it of all, and drop those that fail.
    staying = [state for state in unbounded if lower[state] != 0 and region.start[state] > 0]
    while True:
        assumed = lower.copy()
        assumed[staying] = 0
        kept = [state for state in staying if _cannot_cross(functions, replace(region, lower=assumed), action, state)]
        if kept == staying:
            return assumed
        staying = kept


def _is_undefined_below(functions: Functions, region: TrialRegion, action: Array, state: int) -> bool:
    points = region.near(action, 3, action_spread=0)
    points.states[:, state] = region.scale[state] * np.array([0, -0.01, -1])
    try:
        terminal = _ReducedFunction(functions.terminal_reward, points.tensors()[1:2])
        slope = terminal.derivatives(terminal.variables, torch.ones_like(terminal.variables))[0][:, state]
        dynamics = functions.coefficients(*points.tensors())
    except InputError:
        return True
    # A NaN slope at 0 alone is a kink, as of √(s²). A state that starts at 0 may well have far negative values refused.
    undefined = ~terminal.values[:, 0].isfinite() | slope.isinf() | (slope.isnan() & (terminal.variables[:, state] < 0))
    return bool(undefined[:2].any() or any(part[1].isnan().any() for part in dynamics))


def _cannot_cross(functions: Functions, region: TrialRegion, action: Array, state: int) -> bool:
    """Whether the state's noise and its downward drift both vanish as it nears 0."""
    actions = region.actions.toward(action, region.far_actions(action, _TRIALS), share=1)
    points = TrialPoints(region.times(_TRIALS), region.far_states(_TRIALS, reach=100), actions)
    found = []
    for level in (region.start[state], 1e-40 * region.start[state]):
        points.states[:, state] = level
        try:
            drift, diffusion, _ = functions.coefficients(*points.tensors())
        except InputError:
            return False
        found.append((drift[:, state].detach(), diffusion[:, state].detach().norm(dim=1)))
    (usual_drift, usual_noise), (drift, noise) = found
    # The slack allows for a floor under a square root, as in v.clamp(min=1e-8).sqrt().
    crosses = (drift < -1e-4 * usual_drift.abs() - 1e-30) | (noise > 2e-3 * usual_noise)
    return bool((drift + noise).isfinite().any() and not crosses.any())


def is_quadratic(functions: Functions, region: TrialRegion, action: Array) -> bool:
    """Whether drift and reward are at most quadratic, and the diffusion affine, along lines across the actions."""
    states = np.vstack([region.near(action, _TRIALS // 2).states, region.far_states(_TRIALS // 2, reach=3)])
    times = np.random.RandomState(5).permutation(region.times(_TRIALS))
    first, last = region.far_actions(action, _TRIALS), region.far_actions(action, _TRIALS, seed=6)

    def at(actions: Array) -> list[torch.Tensor]:
        parts = functions.coefficients(*TrialPoints(times, states, actions).tensors())
        return [part.detach().reshape(_TRIALS, -1) for part in parts]

    try:
        is_defined = torch.cat(at(np.tile(action, (_TRIALS, 1))), dim=1).isfinite().all(dim=1)
        along = [at(first + share * (last - first)) for share in np.linspace(0, 1, 5)]
    except InputError:
        return False
    for part, degree in enumerate((2, 1, 2)):
        values = torch.stack([parts[part][is_defined] for parts in along])
        rounding = 1e-11 * values.abs().amax(dim=0) + 1e-14 * values.abs().amax(dim=(0, 2))[:, None]
        if not (values.isfinite().all() and (values.diff(n=degree + 1, dim=0).abs() <= rounding).all()):
            return False
    return True


def function_prints(functions: Functions, region: TrialRegion, action: Array) -> dict[str, Array]:
    """For each function, numbers of order 1 that move by about the relative change of any entry of its result."""
    far_actions = region.actions.toward(action, region.far_actions(action, _POINTS // 4), share=0.9)
    far = TrialPoints(region.times(_POINTS // 4), region.far_states(_POINTS // 4, reach=10), far_actions)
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
    weights = _fixed_weights(len(sizes)).numpy() / np.sqrt(len(sizes))
    return np.append(np.arcsinh(values / sizes), np.log(sizes)).reshape(-1, len(sizes)) @ weights


def _fixed_weights(count: int) -> Tensor:
    return torch.from_numpy(np.random.RandomState(4).uniform(0.5, 1.5, count))
