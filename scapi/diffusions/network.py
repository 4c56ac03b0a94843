"""A small neural policy whose actions are feasible by construction. Training and use share one forward pass."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TYPE_CHECKING, Self

import numpy as np

from scapi.arrays import Array
from scapi.diffusions.charts import Chart, Values

if TYPE_CHECKING:
    from scapi.problem.diffusion import Diffusion

LAYERS = 3


@dataclass(frozen=True, eq=False)
class Inputs:
    """Time and the states as numbers of order 1. A state that is bounded on one side enters by its logarithm."""

    side: Values  # (1 + states,), like the rest: 1 above a pole, −1 below one, and 0 for no logarithm
    pole: Values  # a little outside the domain, since a state may reach its bound
    centre: Values
    spread: Values

    def unscaled(self, t: Values, s: Values, xp: ModuleType = np) -> Values:
        plain = xp.concatenate([t[:, None], s], axis=1)
        return xp.where(self.side == 0, plain, xp.log((self.side * (plain - self.pole)).clip(min=1e-300)))

    def __call__(self, t: Values, s: Values, xp: ModuleType = np) -> Values:
        # A path that has exploded must not spoil the weights' gradient, which it shares with the others.
        return xp.nan_to_num((self.unscaled(t, s, xp) - self.centre) / self.spread).clip(-1e6, 1e6)

    def on(self, xp: ModuleType) -> Self:
        return replace(self, **{name: xp.asarray(array) for name, array in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Network:
    """(t, state) -> inputs -> two tanh layers -> chart. It holds NumPy arrays, except while it is trained."""

    inputs: Inputs
    weights: tuple[Values, ...]  # (inputs, outputs) for each layer
    biases: tuple[Values, ...]
    chart: Chart

    def __call__(self, t: Array, s: Array) -> Array:
        """t: (points,); s: (points, states). Returns (points, actions), before the problem's own chart."""
        return self.chart(self.outputs(np.broadcast_to(t, len(s)), s))

    def outputs(self, t: Values, s: Values, xp: ModuleType = np) -> Values:
        """What goes into the chart."""
        hidden = self.inputs(t, s, xp)
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            hidden = xp.tanh(hidden @ weight + bias)
        return hidden @ self.weights[-1] + self.biases[-1]

    def to_arrays(self) -> dict[str, Array]:
        arrays = {f"input_{name}": array for name, array in vars(self.inputs).items()}
        for layer in range(LAYERS):
            arrays |= {f"weight_{layer}": self.weights[layer], f"bias_{layer}": self.biases[layer]}
        return arrays | {"chart_centre": self.chart.centre}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], problem: "Diffusion") -> Self:
        return cls(
            Inputs(*(arrays[f"input_{name}"] for name in ("side", "pole", "centre", "spread"))),
            tuple(arrays[f"weight_{layer}"] for layer in range(LAYERS)),
            tuple(arrays[f"bias_{layer}"] for layer in range(LAYERS)),
            Chart.of(problem.polyhedron, arrays["chart_centre"]),
        )
