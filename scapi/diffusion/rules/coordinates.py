"""The coordinates y in which a diffusion's anchors are Gaussian and its fields are fitted."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scapi.arrays import Array, Arrays
from scapi.diffusion.dynamics import NEAREST, one_sided
from scapi.diffusion.model.definition import Diffusion

FIRST_SPREAD = 0.3  # of a logarithm, or as a share of the start
LEAST_LOG_SPREAD = 0.2
MOTIONLESS = 1e-3  # a state that moves by a smaller share of its size is given the first spread
STORED_FRAME = ("side", "origin", "centre", "spread", "mixing")  # the names of a frame's arrays, a stored format


@dataclass(frozen=True)
class CoordinateFrame:
    """The coordinates y = (c − centre) / spread. c is m = mixing·s if side is 0, and else side·log(side·(m − origin)).

    The mixing is the identity, unless a logarithm suits a sum: wealth plus some years of income, say.
    """

    side: Array  # (states,): 1 above a lower bound, −1 below an upper one
    origin: Array
    centre: Array
    spread: Array
    mixing: Array  # (states, states)

    @classmethod
    def at_start(cls, problem: Diffusion) -> Self:
        """The first frame, which is logarithmic where one bound, and only one, lies at a distance from the start."""
        side, bound = one_sided(problem)
        side = np.where(problem.start == bound, 0, side)
        plain = cls(side, bound, np.zeros(len(side)), np.ones(len(side)), np.eye(len(side)))
        size = np.where(problem.start == 0, 1, np.abs(problem.start))
        size = np.minimum(size, (problem.state_upper - problem.state_lower) / 2)
        return replace(plain, centre=plain(problem.start), spread=FIRST_SPREAD * np.where(plain.side, 1, size))

    def around(self, states: Array) -> Self:
        """The same frame centred on these states, (points, states), and as wide as they are."""
        c = replace(self, centre=0 * self.centre, spread=0 * self.spread + 1)(states)
        c = np.clip(c, *np.quantile(c, [0.002, 0.998], axis=0))
        centre, spread = c.mean(axis=0), c.std(axis=0)
        still = FIRST_SPREAD * np.where(centre == 0, 1, np.abs(centre))
        linear = np.where(spread > MOTIONLESS * np.abs(centre), spread, still)
        return replace(self, centre=centre, spread=np.where(self.side, np.maximum(spread, LEAST_LOG_SPREAD), linear))

    def __call__(self, s: Array) -> Array:
        c = np.where(self.side, self.side * np.log(self._distance(s)), s @ self.mixing.T)
        return (c - self.centre) / self.spread

    def states(self, y: Array) -> Array:
        c = self.centre + self.spread * y
        return np.where(self.side, self.origin + self.side * np.exp(self.side * c), c) @ np.linalg.inv(self.mixing).T

    def slopes(self, s: Array) -> tuple[Array, Array, Array]:
        """The first three derivatives of each yᵢ in its own mᵢ."""
        inverse = 1 / self._distance(s)
        first = inverse / self.spread
        return first, -self.side * inverse * first, 2 * (self.side * inverse) ** 2 * first

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        return {prefix + name: getattr(self, name) for name in STORED_FRAME}

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str) -> Self:
        return cls(**{name: arrays[prefix + name] for name in STORED_FRAME})

    def _distance(self, s: Array) -> Array:
        return np.where(self.side, np.maximum(self.side * (s @ self.mixing.T - self.origin), NEAREST), 1.0)
