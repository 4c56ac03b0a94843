"""A model's functions together, with the chart composed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from scapi.problem.model.function import ModelFunction
from scapi.problem.model.points import Points

Arguments = tuple[Tensor, ...]


@dataclass(frozen=True)
class Functions:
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

    def calls(self, points: Points, terminal: bool = True) -> Iterator[tuple[ModelFunction, Arguments]]:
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

    def settled(self, points: Points) -> Self:
        """The same, with every shape fixed, and promoted only where a plain call fails or loses precision."""
        changes: dict[str, Any] = {}
        for function, arguments in self.calls(points):
            exact = function(*arguments).detach()
            plain = replace(function, shape=tuple(exact.shape[1:]), is_promoted=False)
            is_exact = _is_exact(plain, arguments, exact)
            changes[function.name] = plain if is_exact else replace(plain, is_promoted=True)
        return replace(self, **changes)


def _is_exact(plain: ModelFunction, arguments: Arguments, exact: Tensor) -> bool:
    try:
        result = plain.function(*(argument.clone() for argument in arguments))
        if isinstance(result, Tensor) and result.dtype != torch.float64:
            return False
        return torch.allclose(plain(*arguments), exact, rtol=1e-14, atol=0, equal_nan=True)
    except Exception:
        return False
