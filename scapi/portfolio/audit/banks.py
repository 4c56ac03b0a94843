"""The job of an audit. Each shard is one bank: its κ, and the checks that differences of the value give."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, logsumexp

from scapi.arrays import Array
from scapi.loop.jobs import groups_per_shard
from scapi.loop.streams import Purpose, path_normals, stream
from scapi.numerics.arithmetic import richardson
from scapi.numerics.fields.field import Field
from scapi.portfolio.audit.fields import PolicyFields
from scapi.portfolio.audit.kappa import SCORE, Integrals, Occupation, kappas, verdict
from scapi.portfolio.blend import Blend
from scapi.portfolio.findings import Bank, Place, threshold
from scapi.portfolio.paths import estimator
from scapi.portfolio.paths.estimator import simulate_coupled
from scapi.portfolio.paths.schedule import Backend, tabulate

FEWEST_STEPS = 8  # of the coarse grid; the integrands are quartic in the time left
ROUNDING = 1e-6  # of float32 paths, as a share of the weights and of the rates
VALUE_SCORE = 3.7  # the bound is often an equality, and hundreds of banks test it

NUDGE = 0.05  # stationary standard deviations: wide for float32, and narrow beside the field's bends


@dataclass(frozen=True)
class Banks:
    """The job for the banks of one iterate and seed."""

    fields: PolicyFields
    gain: float
    places: tuple[Place, ...]
    paths: int
    steps: int  # of the coarse grid over the whole horizon

    @property
    def path_steps(self) -> int:
        return sum(2 * self.paths * self._steps_from(place.time) for place in self.places)

    @property
    def update(self) -> Blend:
        return self.fields.policy.toward(Blend.of(self.fields.adjoint), self.gain)

    def __len__(self) -> int:
        return len(self.places)

    @np.errstate(all="ignore")
    def run(self, index: int, backend: Backend) -> Bank:
        model, place, fields = backend.model, self.places[index], self.fields
        start, steps = model.whiten(np.array(place.state)), self._steps_from(place.time)
        # Keyed by the place itself, so that a bank does not depend on which others are run.
        key = hashlib.sha256(np.array([place.iterate, place.time, *place.state], "<f8").tobytes()).digest()[:8]
        random = stream(place.seed, Purpose.BANK, int.from_bytes(key))

        pairs = self._integrals(backend, np.linspace(place.time, model.horizon, 2 * steps + 1), start, random)
        values = ValueDifferences(backend, fields.exact, np.linspace(place.time, model.horizon, steps + 1), random)
        scale, rise, rise_error, rise_change = values.rise(start, fields.policy, self.update, self.paths // 2)
        adjoint, exact = (field.at_time(place.time, start[None])[0] for field in (fields.adjoint, fields.exact))

        size, defect, residual, floor = (
            float(np.sqrt(np.maximum(part.mean(), 0)))
            for part in (pairs.movement, pairs.defect, pairs.residual, pairs.floor)
        )
        held = model.greedy(start[None], exact[None])[0][0]
        risk = (held @ model.curvature @ held + exact @ model.hedge_metric @ exact) * (model.horizon - place.time)
        floor = math.sqrt(floor**2 + ROUNDING**2 * abs(risk))
        directional, occupation = kappas(pairs)
        bound = self.gain * (threshold(self.gain) * pairs.movement - pairs.alignment)
        # Where the fitted R^u is off, so is Ξ, by as much as κ_dir's end says.
        bound_error = math.hypot(
            bound.std(ddof=1) / math.sqrt(len(bound)),
            self.gain * size**2 * np.nan_to_num(directional.upper - directional.value) / SCORE,
            self.gain * size * floor,
        )
        allowance = VALUE_SCORE * math.hypot(rise_error, bound_error) + rise_change + abs(pairs.quadrature.mean())
        allowance += ROUNDING * (abs(risk) + abs(model.risk_free) * (model.horizon - place.time))
        root = math.sqrt(scale)
        return Bank(
            *place,
            D=root * size,
            kappa_dir=directional.value,
            kappa_dir_upper=directional.upper,
            kappa_occ=occupation.value,
            kappa_occ_upper=occupation.upper,
            verdict=verdict(occupation, threshold(self.gain), size, floor, fields.effective_sample_share),
            kappa_occ_lower=occupation.lower,
            noise_floor=root * floor,
            effective_sample_share=fields.effective_sample_share,
            defect=root * defect,
            residual=root * residual,
            value_gain=scale * rise,
            value_bound=float(scale * bound.mean()),
            value_allowance=float(scale * allowance),
            by_differences=_hedge(model.chi * values.slope(start, fields.policy, self.paths // 8)),
            open_loop=_hedge(model.chi * adjoint),
            corrected=_hedge(model.chi * exact),
        )

    def _integrals(self, backend: Backend, times: Array, start: Array, random: np.random.Generator) -> Integrals:
        """The occupation integrals, as means of antithetic pairs."""
        model, blocks = backend.model, []
        schedule = tabulate(model, self.fields.exact, times, policy=self.update)
        occupation, most = Occupation(model, self.fields, self.gain, times), groups_per_shard(2, len(times), len(start))
        for first in range(0, self.paths // 2, most):
            pairs = min(most, self.paths // 2 - first)
            noise = path_normals(random, pairs, len(times) - 1, model.factors)
            states = backend.simulate(schedule, np.tile(start, (pairs, 1)), noise, True).states.astype(float)
            if not np.all(np.abs(states) < estimator.FARTHEST_PATH):
                raise FloatingPointError("the paths overflowed")
            blocks.append(occupation.along(states.reshape(2 * pairs, len(times), -1)))
        return Integrals(*((part[::2] + part[1::2]) / 2 for part in map(np.concatenate, zip(*blocks, strict=True))))

    def _steps_from(self, time: float) -> int:
        return max(math.ceil(self.steps * (1 - time / self.fields.adjoint.horizon)), FEWEST_STEPS)


def _hedge(values: Array) -> tuple[float, ...]:
    return tuple(values.tolist())


class Rise(NamedTuple):
    """The measured gain in value from one policy to another."""

    scale: float  # F^u
    value: float  # (F⁺ − F^u) / (χF^u)
    standard_error: float
    grid_change: float


@dataclass(frozen=True)
class ValueDifferences:
    """Differences of a policy's value on common paths. They use no adjoint, so they can judge one."""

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
