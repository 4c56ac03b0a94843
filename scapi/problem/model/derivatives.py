"""A function's first two derivatives along fixed directions, by autograd."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from scapi.problem.blame import told
from scapi.problem.messages import BadKeyError
from scapi.problem.model.function import ModelFunction, at_point


class Projection:
    """A function of the state and the action, side by side, reduced to one number a path.

    Each entry of its result is weighed by its own size, so that a small one is not lost beside a large one.
    """

    def __init__(self, function: ModelFunction, arguments: Sequence[Tensor]) -> None:
        self.function, self.arguments = function, arguments
        self.variables = torch.cat(tuple(arguments[-2:]), dim=1)  # (paths, states + actions)
        self.states = arguments[-2:][0].shape[1]
        self.values = function(*arguments).detach().reshape(len(self.variables), -1)
        sizes = self.values.abs().nan_to_num(0, 0, 0).amax(dim=0)
        self._weights = fixed_weights(len(sizes)) / torch.where(sizes > 1e-150, sizes, 1)
        self.size = float((self._weights * sizes).sum())

    def __call__(self, variables: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """rows: the points whose times go with these variables."""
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
            gradient = _gradient(value, variables)
            return gradient.detach(), _gradient(gradient * direction, variables).detach()
        except RuntimeError as error:
            raise BadKeyError(
                self.function.name,
                f"autograd cannot differentiate it twice {at_point(self.arguments, 0)} ({told(error)}). "
                "Expected PyTorch operations with second derivatives, and no change in place to a value in use.",
            ) from error


def fixed_weights(count: int) -> Tensor:
    return torch.from_numpy(np.random.RandomState(4).uniform(0.5, 1.5, count))


def _gradient(value: Tensor, variables: Tensor) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(variables)
    return torch.autograd.grad(value.sum(), variables, create_graph=True, materialize_grads=True)[0]
