"""One of the user's functions, made safe to call: float64 in and out, of a known shape, on its own copies."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from scapi.problem.blame import place_of, told
from scapi.problem.messages import BadKeyError, shown
from scapi.problem.model.precision import Float64Mode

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
            place = place_of(error)
            raised = f"raised {told(error)}{f' ({place})' if place else ''}"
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


def at_point(arguments: Sequence[Tensor], row: int) -> str:
    """`at time 0, state [1, 0.5] and action [0.1]`."""
    if not len(arguments[0]):
        return "on no paths"
    if len(arguments) == 1:
        return f"at the horizon and state {_listed(arguments[0][row])}"
    time, state, action = (argument[row].detach() for argument in arguments)
    return f"at time {float(time):.6g}, state {_listed(state)} and action {_listed(action)}"


def _listed(values: Tensor) -> str:
    return f"[{', '.join(f'{value:.6g}' for value in values[:8].tolist())}{', ...' if len(values) > 8 else ''}]"
