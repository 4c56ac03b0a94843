"""Where the anchors lie, the states at which adjoints are estimated: on the policy's own law, and on a wider one."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scapi.arrays import Array
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.rules.coordinates import CoordinateFrame
from scapi.loop.streams import ON_POLICY_FLOOR, near_count, sobol_normals
from scapi.numerics.arithmetic import symmetric_root
from scapi.problem.settings import AnchorMix

OUTLIER = 5  # spreads from the frame's centre; paths beyond do not widen the law
INSIDE = 1e-3  # the least distance of an anchor from a bound, in spreads


@dataclass(frozen=True)
class AnchorLaw:
    """The states' distribution at each knot, as a Gaussian in the frame. The last row is that over all times."""

    frame: CoordinateFrame
    knots: Array
    means: Array  # (knots + 1, states)
    covariances: Array
    ends: Array | None = None  # (2, states): the least and the most for an anchor, if the domain's are too wide

    @classmethod
    def of(cls, frame: CoordinateFrame, knots: Array, states: Array, limited: bool) -> Self:
        """The law of simulated states, (knots, paths, states). limited: whether the actions have limits."""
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
    def around_start(cls, frame: CoordinateFrame, horizon: float) -> Self:
        count = len(frame.side)
        return cls(frame, np.array([0, horizon]), np.zeros((3, count)), np.tile(np.eye(count), (3, 1, 1)))

    def anchors(
        self, problem: Diffusion, time: float, count: int, random: np.random.Generator, mix: AnchorMix, placed: int = 0
    ) -> tuple[Array, Array]:
        """Draw anchors in the domain, (count, states), and their regression weights. placed: by earlier shards."""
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
        """The states, with those outside the domain mirrored in its edge."""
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
