"""The coordinates y in which a diffusion's anchors are Gaussian and its fields are fitted.

Where a diffusion's anchors lie: on the policy's own state law, and on that law widened.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from scapi.arrays import Array
from scapi.diffusion.stepping import NEAREST
from scapi.loop.streams import ON_POLICY_FLOOR, near_count, sobol_normals
from scapi.numerics.arithmetic import symmetric_root
from scapi.problem.settings import Mix

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion


FIRST_SPREAD = 0.3  # of a logarithm, or as a share of the start
LEAST_LOG_SPREAD = 0.2
MOTIONLESS = 1e-3  # a state that moves by a smaller share of its size is given the first spread

OUTLIER = 5  # spreads from the frame's centre; paths beyond do not widen the law
INSIDE = 1e-3  # spreads from a bound


@dataclass(frozen=True)
class Frame:
    """y = (c − centre) / spread, where c is m = mixing·s if side is 0, and else side·log(side·(m − origin)).

    The mixing is the identity, unless a logarithm suits a sum: wealth plus some years of income, say.
    """

    side: Array  # (states,): 1 above a lower bound, −1 below an upper one
    origin: Array
    centre: Array
    spread: Array
    mixing: Array  # (states, states)

    @classmethod
    def at_start(cls, problem: Diffusion) -> Frame:
        """Logarithmic where one bound, and only one, lies at a distance from the start."""
        side, bound = one_sided(problem)
        side = np.where(problem.start == bound, 0, side)
        plain = cls(side, bound, np.zeros(len(side)), np.ones(len(side)), np.eye(len(side)))
        size = np.where(problem.start == 0, 1, np.abs(problem.start))
        size = np.minimum(size, (problem.state_upper - problem.state_lower) / 2)
        return replace(plain, centre=plain(problem.start), spread=FIRST_SPREAD * np.where(plain.side, 1, size))

    def around(self, states: Array) -> Frame:
        """Centred on these states, (points, states), and as wide as they are."""
        c = replace(self, centre=0 * self.centre, spread=0 * self.spread + 1)(states)
        c = np.clip(c, *np.quantile(c, [0.002, 0.998], axis=0))
        centre, spread = c.mean(axis=0), c.std(axis=0)
        still = FIRST_SPREAD * np.where(centre == 0, 1, np.abs(centre))
        linear = np.where(spread > MOTIONLESS * np.abs(centre), spread, still)
        return replace(self, centre=centre, spread=np.where(self.side, np.maximum(spread, LEAST_LOG_SPREAD), linear))

    def __call__(self, s: Array) -> Array:
        return (
            np.where(self.side, self.side * np.log(self._distance(s)), s @ self.mixing.T) - self.centre
        ) / self.spread

    def states(self, y: Array) -> Array:
        c = self.centre + self.spread * y
        return np.where(self.side, self.origin + self.side * np.exp(self.side * c), c) @ np.linalg.inv(self.mixing).T

    def slopes(self, s: Array) -> tuple[Array, Array, Array]:
        """The first three derivatives of each yᵢ in its own mᵢ."""
        inverse = 1 / self._distance(s)
        first = inverse / self.spread
        return first, -self.side * inverse * first, 2 * (self.side * inverse) ** 2 * first

    def _distance(self, s: Array) -> Array:
        return np.where(self.side, np.maximum(self.side * (s @ self.mixing.T - self.origin), NEAREST), 1.0)


def one_sided(problem: Diffusion) -> tuple[Array, Array]:
    """For each state, 1 or −1 if it has a lower or an upper bound alone, and that bound; else zeros."""
    side = np.isfinite(problem.state_lower).astype(float) - np.isfinite(problem.state_upper)
    return side, np.where(side > 0, problem.state_lower, np.where(side < 0, problem.state_upper, 0.0))


@dataclass(frozen=True)
class Law:
    """Gaussian in the frame, at each knot. The last row is the law over all times together."""

    frame: Frame
    knots: Array
    means: Array  # (knots + 1, states)
    covariances: Array
    ends: Array | None = None  # (2, states): the least and the most for an anchor, if the domain's are too wide

    @classmethod
    def of(cls, frame: Frame, knots: Array, states: Array, limited: bool = False) -> Law:
        """states: (knots, paths, states). limited: whether the actions have limits."""
        frame = frame.around(states.reshape(-1, states.shape[2]))
        y = np.clip(frame(states), -OUTLIER, OUTLIER)
        samples = [*y, y.reshape(-1, y.shape[2])]
        covariances = np.array([np.atleast_2d(np.cov(sample.T, bias=True)) for sample in samples])
        # The frame's floors count as spread too, so a state that never moves still gets anchors around it.
        covariances[-1] += np.diag(np.maximum(1 - np.diag(covariances[-1]), 0))
        covariances += ON_POLICY_FLOOR * np.eye(y.shape[2])
        means = np.array([sample.mean(axis=0) for sample in samples])
        return cls(frame, knots, means, covariances, _ends(states) if limited else None)

    @classmethod
    def around_start(cls, frame: Frame, horizon: float) -> Law:
        count = len(frame.side)
        return cls(frame, np.array([0, horizon]), np.zeros((3, count)), np.tile(np.eye(count), (3, 1, 1)))

    def anchors(
        self, problem: Diffusion, time: float, count: int, random: np.random.Generator, mix: Mix, placed: int = 0
    ) -> tuple[Array, Array]:
        """States in the domain, (count, states), and their weights in the regression."""
        near = near_count(count, mix, placed)
        shares = np.array([np.interp(time, self.knots, row) for row in np.eye(len(self.knots) + 1, len(self.knots))])
        mean, covariance = shares @ self.means, np.tensordot(shares, self.covariances, 1)
        # The broad anchors cover the whole plan, and also the far side of this knot's own law.
        wide = self.covariances[-1] + np.outer(mean - self.means[-1], mean - self.means[-1]) / 4
        y = [
            mean + sobol_normals(near, len(mean), random) @ symmetric_root(covariance),
            (mean + self.means[-1]) / 2
            + mix.spread * sobol_normals(count - near, len(mean), random) @ symmetric_root(wide),
        ]
        weights = np.where(np.arange(count) < near, 1.0, mix.weight)
        return self._folded(problem, self.frame.states(np.vstack(y))), weights

    def _folded(self, problem: Diffusion, s: Array) -> Array:
        """What falls outside the domain is mirrored in its edge."""
        margin = np.where(self.frame.side, 0, INSIDE * self.frame.spread)
        lower, upper = problem.state_lower + margin, problem.state_upper - margin
        if self.ends is not None:
            lower, upper = np.maximum(lower, self.ends[0]), np.minimum(upper, self.ends[1])
        with np.errstate(invalid="ignore"):
            return np.clip(np.where(s < lower, 2 * lower - s, np.where(s > upper, 2 * upper - s, s)), lower, upper)


def _ends(states: Array) -> Array:
    """Where each state that only falls, or only rises, stops.

    Shares that may only be sold never turn negative. Anchors there would meet a kink in λ, which no path does.
    """
    moves, (first, last) = np.diff(states, axis=0), states[[0, -1]]
    falls = (moves <= 0).all(axis=(0, 1)) & (last < first).all(axis=0)
    rises = (moves >= 0).all(axis=(0, 1)) & (last > first).all(axis=0)
    return np.array([np.where(falls, last.min(axis=0), -np.inf), np.where(rises, last.max(axis=0), np.inf)])
