"""The user's functions, made safe to call and to differentiate."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from scapi.arrays import Array
from scapi.diffusion.model.points import TrialPoints
from scapi.problem.messages import BadKeyError, shown
from scapi.problem.user_errors import error_location, error_summary

_NARROW = (torch.float32, torch.float16, torch.bfloat16)
# Each function's arguments, and the axes of its result after the paths.
SIGNATURES = {
    "chart": (("t", "s", "latent"), ("actions",)),
    "drift": (("t", "s", "a"), ("states",)),
    "diffusion": (("t", "s", "a"), ("states", "noises")),
    "running_reward": (("t", "s", "a"), ()),
    "terminal_reward": (("s",), ()),
}


@dataclass(frozen=True)
class ModelFunction:
    """One of the user's functions: float64 in and out, of a known shape, and called on copies of its arguments."""

    name: str
    function: Callable[..., Any]
    shape: tuple[int | None, ...]  # after the paths; None until the first call has shown it
    is_promoted: bool = True  # whether it needs `Float64Mode`, which costs some microseconds an operation

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise BadKeyError(self.name, f"got {shown(self.function)}, which cannot be called. {self.expected}")
        try:
            inspect.signature(self.function).bind(*SIGNATURES[self.name][0])
        except TypeError as error:
            raise BadKeyError(self.name, f"takes other arguments ({error}). {self.expected}") from None
        except ValueError:
            pass  # a built-in function has no signature to read

    @property
    def expected(self) -> str:
        arguments, axes = SIGNATURES[self.name]
        shape = f"(paths, {', '.join(axes)})" if axes else "(paths,)"
        return f"Expected a function {self.name}({', '.join(arguments)}) that returns a tensor of shape {shape}."

    def __call__(self, *arguments: Tensor) -> Tensor:
        try:
            result = self._evaluate(arguments)
        except Exception as error:
            place = error_location(error)
            raised = f"raised {error_summary(error)}{f' ({place})' if place else ''}"
            raise BadKeyError(self.name, f"{raised}, when called {at_point(arguments, 0)}. {self.expected}") from error
        return self._conformed(result, arguments)

    def _evaluate(self, arguments: Sequence[Tensor]) -> Any:
        # It gets copies, so it may change its arguments in place.
        if not self.is_promoted:
            try:
                return self.function(*(argument.clone() for argument in arguments))
            except RuntimeError:
                pass  # perhaps a float32 constant, on a branch that the checks did not reach
        copies = [argument.clone() for argument in arguments]
        with Float64Mode():
            return self.function(*copies)

    def _conformed(self, result: Any, arguments: Sequence[Tensor]) -> Tensor:
        """The result as a float64 tensor of the right shape, or an error that says how to mend it."""
        wanted = (len(arguments[0]), *self.shape)
        if isinstance(result, Tensor) and result.shape == wanted and result.dtype == torch.float64 and result.is_cpu:
            return result
        if not self.shape and isinstance(result, Real) and not isinstance(result, bool):
            return torch.full((wanted[0] or 0,), float(result), dtype=torch.float64)
        if not isinstance(result, Tensor):
            found = "None" if result is None else f"a {type(result).__name__}"
            fix = "Build the result with PyTorch operations, such as torch.stack([...], dim=1)."
        elif result.is_complex() or not result.is_cpu or result.is_sparse:
            found, fix = f"a tensor of {result.dtype} on {result.device}", "It must be real, dense and on the CPU."
        elif not self.shape and not result.ndim and not result.requires_grad:
            return result.double().expand(len(arguments[0]))
        elif result.ndim == len(wanted) and all(n in (None, m) for n, m in zip(wanted, result.shape, strict=True)):
            return result.double()
        else:
            found = f"shape {tuple(result.shape)}"
            fix = f"Here that is {str(wanted).replace('None', SIGNATURES[self.name][1][-1] if self.shape else '')}."
            if result.shape[-len(self.shape) :] == self.shape or result.ndim == len(self.shape) > 1:
                fix += " For a constant, write value.expand(len(s), *value.shape)."
        raise BadKeyError(self.name, f"returned {found} {at_point(arguments, 0)}. {self.expected} {fix}")


@dataclass(frozen=True)
class Functions:
    """All the functions of a model. Its methods take the latent action, and apply the chart."""

    chart: ModelFunction | None
    drift: ModelFunction
    diffusion: ModelFunction
    running_reward: ModelFunction | None
    terminal_reward: ModelFunction

    @classmethod
    def of(cls, states: int, chart: Any, drift: Any, diffusion: Any, running_reward: Any, terminal_reward: Any) -> Self:
        return cls(
            None if chart is None else ModelFunction("chart", chart, (None,)),
            ModelFunction("drift", drift, (states,)),
            ModelFunction("diffusion", diffusion, (states, None)),
            None if running_reward is None else ModelFunction("running_reward", running_reward, ()),
            ModelFunction("terminal_reward", terminal_reward, ()),
        )

    def action(self, t: Tensor, s: Tensor, latent: Tensor) -> Tensor:
        return latent if self.chart is None else self.chart(t, s, latent)

    def coefficients(self, t: Tensor, s: Tensor, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        a = self.action(t, s, latent)
        reward = s.new_zeros(len(s)) if self.running_reward is None else self.running_reward(t, s, a)
        return self.drift(t, s, a), self.diffusion(t, s, a), reward

    def calls(self, points: TrialPoints, terminal: bool = True) -> Iterator[tuple[ModelFunction, tuple[Tensor, ...]]]:
        """Each function, with the arguments that it gets at these points."""
        t, s, latent = points.tensors()
        if self.chart is not None:
            yield self.chart, (t, s, latent)
        a = self.action(t, s, latent).detach()
        for function in (self.drift, self.diffusion, self.running_reward):
            if function is not None:
                yield function, (t, s, a)
        if terminal:
            yield self.terminal_reward, (s,)

    def settled(self, points: TrialPoints) -> Self:
        """The same, with every shape fixed, and promoted only where a plain call fails or loses precision."""
        changes: dict[str, Any] = {}
        for function, arguments in self.calls(points):
            exact = function(*arguments).detach()
            plain = replace(function, shape=tuple(exact.shape[1:]), is_promoted=False)
            is_exact = _is_exact(plain, arguments, exact)
            changes[function.name] = plain if is_exact else replace(plain, is_promoted=True)
        return replace(self, **changes)


def _is_exact(plain: ModelFunction, arguments: Sequence[Tensor], exact: Tensor) -> bool:
    try:
        result = plain.function(*(argument.clone() for argument in arguments))
        if isinstance(result, Tensor) and result.dtype != torch.float64:
            return False
        return torch.allclose(plain(*arguments), exact, rtol=1e-14, atol=0, equal_nan=True)
    except Exception:
        return False


class Float64Mode(TorchFunctionMode):
    """Runs float32 constants as float64, in every PyTorch call of this thread. The user's tensors stay as they are."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.Tensor.float:
            func = torch.Tensor.double
        result = func(*map(_widened, args), **{key: _widened(value) for key, value in (kwargs or {}).items()})
        return _widened(result) if isinstance(result, torch.Tensor) else result


def _widened(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.double() if value.dtype in _NARROW else value
    if isinstance(value, torch.dtype):
        return torch.float64 if value in _NARROW else value
    if type(value) in (list, tuple):
        return type(value)(map(_widened, value))
    return value


def at_point(arguments: Sequence[Tensor], row: int) -> str:
    """A row of the arguments in words: `at time 0, state [1, 0.5] and action [0.1]`."""
    if not len(arguments[0]):
        return "on no paths"
    if len(arguments) == 1:
        return f"at the horizon and state {_listed(arguments[0][row])}"
    time, state, action = (argument[row].detach() for argument in arguments)
    return f"at time {float(time):.6g}, state {_listed(state)} and action {_listed(action)}"


def _listed(values: Tensor) -> str:
    return f"[{', '.join(f'{value:.6g}' for value in values[:8].tolist())}{', ...' if len(values) > 8 else ''}]"


def derivative(total: Tensor, of: Tensor, again: bool = False) -> Tensor:
    """The gradient of a number, and zero if it does not depend on `of`. With `again`, it is differentiable too."""
    if not total.requires_grad:
        return torch.zeros_like(of)
    return torch.autograd.grad(total, of, retain_graph=True, create_graph=again, materialize_grads=True)[0]


def gradient_and_hessian(total: Tensor, s: Tensor) -> tuple[Array, Array]:
    """Each path's first two derivatives in its own state, from a sum over independent paths."""
    gradient = derivative(total, s, again=True)
    return gradient.detach().numpy(), torch.stack([derivative(column.sum(), s) for column in gradient.T], 1).numpy()
