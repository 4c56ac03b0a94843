"""The job of one iterate: estimate the adjoint at the anchors of every knot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from scapi.adjoints import estimator
from scapi.adjoints.backend import Backend, PathSums
from scapi.adjoints.blend import Blend
from scapi.adjoints.feedback import Feedback
from scapi.adjoints.kept_schedules import KeptSchedules
from scapi.adjoints.schedule import GUIDED
from scapi.arrays import Array
from scapi.fields.features import Features
from scapi.fields.field import Field
from scapi.fields.ridge import Moments
from scapi.problem.recipe import Mix, Sampling
from scapi.shards.anchors import HALF_BROAD, place_anchors
from scapi.shards.sizes import ceil_divide, groups_per_shard
from scapi.shards.streams import Purpose, stream

FEWEST_STEPS = 4  # of the shortest continuations, which meet the policy's kinks unsmoothed


@dataclass(frozen=True)
class Estimates:
    """One shard's result. The arrays are (anchors, factors) unless marked, in the units of the field."""

    knot: int
    x: Array
    weights: Array  # (anchors,), of their squared errors
    current: Array  # the job's field
    target: Array
    grid_change: Array  # the fine grid's estimate less the coarse one's
    noise: Array  # one draw of the target's sampling error
    effective_sample_share: float
    kkt_gap: float

    @np.errstate(all="ignore")
    def moments(self, features: Features) -> Moments:
        """With three responses side by side: `target`, `current` and `grid_change`."""
        responses = np.hstack([self.target, self.current, self.grid_change])
        return Moments.of(features.roughly(self.x), responses, self.weights)

    @classmethod
    def joined(cls, shards: Sequence["Estimates"]) -> "Estimates":
        """Several shards of one knot as one."""
        names = ("x", "weights", "current", "target", "grid_change", "noise")
        arrays: dict[str, Any] = {name: np.concatenate([getattr(shard, name) for shard in shards]) for name in names}
        return replace(
            shards[0],
            **arrays,
            effective_sample_share=float(np.mean([shard.effective_sample_share for shard in shards])),
            kkt_gap=max(shard.kkt_gap for shard in shards),
        )


@dataclass(frozen=True)
class Continuations:
    """Shards cycle through the knots, so any run of them from the first covers the knots evenly."""

    field: Field
    knots: Array
    anchors: int  # at each knot
    paths: int  # from each anchor
    steps: int  # of the coarse grid over the whole horizon
    seed: int
    iterate: int
    feedback: Feedback | None = None  # closes the loop in the tangent
    policy: Blend | None = None  # by default, greedy for the field
    guide: Field | None = None  # by default, the field
    sampling: Sampling = GUIDED
    mix: Mix = HALF_BROAD
    purpose: Purpose = Purpose.ANCHORS
    pace: float = 0.0  # of the spline through the knots
    span: float = math.inf  # the longest continuation, in years; only a closed loop can end early

    @property
    def shard_anchors(self) -> int:
        return groups_per_shard(self.paths, self._steps_from(0.0), self.field.factors)

    @property
    def path_steps(self) -> int:
        return estimator.coupled_path_steps(
            self.anchors * self.paths, sum(map(self._steps_from, self.knots)), self.sampling
        )

    def __len__(self) -> int:
        return len(self.knots) * ceil_divide(self.anchors, self.shard_anchors)

    def field_of(self, features: Features, coefficients: Array) -> Field:
        return Field(self.knots, self.field.horizon, features, coefficients, self.pace)

    def run(self, index: int, backend: Backend) -> Estimates:
        part, knot = divmod(index, len(self.knots))
        count = min(self.shard_anchors, self.anchors - part * self.shard_anchors)
        model, time = backend.model, self.knots[knot]
        random = stream(self.seed, self.purpose, self.iterate, index)
        x, broad = place_anchors(model, time, count, random, self.mix, part * self.shard_anchors)
        times = np.linspace(time, min(time + self.span, model.horizon), self._steps_from(time) + 1)
        grids = self._simulate(backend, times, np.repeat(x, self.paths // 2, 0), random)
        # The closed-loop tangent does the work of the weights, so its paths count alike.
        power, order = 0.0 if self.feedback else model.chi, self.sampling.order
        with np.errstate(all="ignore"):  # paths that overflow are for the driver to deal with
            if self.feedback:
                grids = estimator.tempered(grids, count, order)
            fine, coarse = (estimator.adjoint_target(sums, count, power) for sums in grids)
            fine_noise, coarse_noise = (estimator.sampling_error(sums, count, power) for sums in grids)
            return Estimates(
                knot=knot,
                x=x,
                weights=np.where(broad, self.mix.weight, 1.0),
                current=self.field.roughly(self.knots[[knot]], x[None])[0],
                target=estimator.richardson(fine, coarse, order),
                grid_change=fine - coarse,
                noise=estimator.richardson(fine_noise, coarse_noise, order),
                effective_sample_share=estimator.effective_sample_share(grids[0], count, model.chi),
                kkt_gap=max(sums.kkt_gap for sums in grids),
            )

    def _simulate(
        self, backend: Backend, times: Array, starts: Array, random: np.random.Generator
    ) -> tuple[PathSums, PathSums]:
        return estimator.simulate_coupled(
            backend,
            self.guide or self.field,
            times,
            starts,
            random,
            policy=self.policy,
            sampling=self.sampling,
            feedback=self.feedback,
            kept=self._schedules,
        )

    @cached_property
    def _schedules(self) -> KeptSchedules:
        return KeptSchedules()

    def _steps_from(self, time: float) -> int:
        fewest = min(FEWEST_STEPS, self.steps)
        share = min(1 - time / self.field.horizon, self.span / self.field.horizon)
        return fewest + math.ceil((self.steps - fewest) * share)
