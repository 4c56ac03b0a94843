"""The job of an audit: each shard is one bank."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from scapi.adjoints import estimator
from scapi.adjoints.backend import Backend
from scapi.adjoints.blend import Blend
from scapi.adjoints.noise import path_normals
from scapi.adjoints.schedule import tabulate
from scapi.arrays import Array
from scapi.audit import ratios
from scapi.audit.evaluation import Evaluation
from scapi.audit.occupation import Integrals, Occupation
from scapi.audit.values import Values
from scapi.iteration.findings import Bank, Place, threshold
from scapi.shards.sizes import groups_per_shard
from scapi.shards.streams import Purpose, stream

FEWEST_STEPS = 8  # of the coarse grid; the integrands are quartic in the time left
ROUNDING = 1e-6  # of float32 paths, as a share of the weights and of the rates
VALUE_SCORE = 3.7  # the bound is often an equality, and hundreds of banks test it


@dataclass(frozen=True)
class Banks:
    """Of one iterate and seed."""

    fields: Evaluation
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
        values = Values(backend, fields.exact, np.linspace(place.time, model.horizon, steps + 1), random)
        scale, rise, rise_error, rise_change = values.rise(start, fields.policy, self.update, self.paths // 2)
        adjoint, exact = (field.at_time(place.time, start[None])[0] for field in (fields.adjoint, fields.exact))

        size, defect, residual, floor = (
            float(np.sqrt(np.maximum(part.mean(), 0)))
            for part in (pairs.movement, pairs.defect, pairs.residual, pairs.floor)
        )
        held = model.greedy(start[None], exact[None])[0][0]
        risk = (held @ model.curvature @ held + exact @ model.hedge_metric @ exact) * (model.horizon - place.time)
        floor = math.sqrt(floor**2 + ROUNDING**2 * abs(risk))
        directional, occupation = ratios.kappas(pairs)
        bound = self.gain * (threshold(self.gain) * pairs.movement - pairs.alignment)
        # Where the fitted R^u is off, so is Ξ, by as much as κ_dir's end says.
        bound_error = math.hypot(
            bound.std(ddof=1) / math.sqrt(len(bound)),
            self.gain * size**2 * np.nan_to_num(directional.upper - directional.value) / ratios.SCORE,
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
            verdict=ratios.verdict(occupation, threshold(self.gain), size, floor, fields.effective_sample_share),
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
        """The means of antithetic pairs."""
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
