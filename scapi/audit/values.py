"""Differences of a policy's value on common paths. They use no adjoint, so they can judge one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, logsumexp

from scapi.adjoints.backend import Backend
from scapi.adjoints.blend import Blend
from scapi.adjoints.estimator import richardson, simulate_coupled
from scapi.arrays import Array
from scapi.fields.field import Field
from scapi.shards.sizes import groups_per_shard

NUDGE = 0.05  # stationary standard deviations: wide for float32, and narrow beside the field's bends


class Rise(NamedTuple):
    scale: float  # F^u
    value: float  # (F⁺ − F^u) / (χF^u)
    standard_error: float
    grid_change: float


@dataclass(frozen=True)
class Values:
    backend: Backend
    guide: Field
    times: Array  # the coarse grid
    random: np.random.Generator

    def rise(self, start: Array, before: Blend, after: Blend, pairs: int) -> Rise:
        growth = self._growth([(start, before), (start, after)], pairs)
        logs = logsumexp(self.backend.model.chi * growth[0], axis=(1, 2), b=0.5 / pairs)
        fine, coarse = self._changes(growth[0], growth[1])
        by_pair = richardson(fine, coarse)
        error = by_pair.std(ddof=1) / np.sqrt(pairs)
        scale = np.exp(richardson(logs[0], logs[1]))
        return Rise(float(scale), float(by_pair.mean()), float(error), float(abs(np.mean(fine - coarse))))

    def slope(self, start: Array, policy: Blend, pairs: int) -> Array:
        """∇ log F^u / χ by central differences, with the policy answering to the nudge."""
        nudges, chi = NUDGE * np.eye(len(start)), self.backend.model.chi
        growth = self._growth([(start + nudge, policy) for nudge in (*-nudges, *nudges)], pairs)
        ratios = np.array([self._changes(*ends).mean(axis=1) for ends in zip(*np.split(growth, 2), strict=True)])
        logs = np.log1p(chi * ratios) / chi if chi else ratios
        return richardson(*logs.T) / (2 * NUDGE)

    def _changes(self, before: Array, after: Array) -> Array:
        """By grid and pair: (W after − W before) / (χ · mean of W before)."""
        chi = self.backend.model.chi
        weights = np.exp(chi * before - np.max(chi * before, axis=(1, 2), keepdims=True))
        changes = weights * (after - before) * exprel(chi * (after - before))
        return changes.mean(axis=2) / weights.mean(axis=(1, 2))[:, None]

    def _growth(self, arms: Sequence[tuple[Array, Blend]], pairs: int) -> Array:
        """log W / χ, as (arms, grid, pairs, sign). Every arm gets the same noise."""
        most, blocks = groups_per_shard(2, len(self.times), len(arms[0][0])), []
        for first in range(0, pairs, most):
            seed, count = int(self.random.integers(2**63)), min(most, pairs - first)
            blocks.append(np.array([self._block(np.tile(start, (count, 1)), policy, seed) for start, policy in arms]))
        return np.concatenate(blocks, axis=2)

    def _block(self, starts: Array, policy: Blend, seed: int) -> list[Array]:
        grids = simulate_coupled(
            self.backend, self.guide, self.times, starts, np.random.default_rng(seed), policy=policy
        )
        return [sums.growth for sums in grids]
