"""The job of a diffusion's iterate: estimate the adjoints at a block of anchors from every knot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from scapi.arrays import Array, Indices
from scapi.diffusion.anchors import Law
from scapi.diffusion.backpropagation import backpropagate
from scapi.diffusion.greedy import Rule
from scapi.loop.streams import Purpose, stream
from scapi.numerics.arithmetic import ceil_divide
from scapi.problem.settings import Mix

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion


NUMBERS_A_KNOT = 2**22  # path-steps × the numbers that each leaves in the graph, roughly, for one pass
MOST_PATHS = 512  # from one knot, in one pass


class AdjointEstimates(NamedTuple):
    """Arrays (knots, anchors, ...), with the horizon as the last knot."""

    s: Array
    weights: Array
    actions: Array  # of the policy that was simulated
    current: Array  # the field's λ
    target: Array  # λ
    gradient: Array  # λ again, with no control variate: its noise is that of `hessian`
    hessian: Array  # P
    kkt_gap: Array  # (1, shards)

    @classmethod
    def joined(cls, shards: Sequence[AdjointEstimates]) -> AdjointEstimates:
        return cls(*(np.concatenate(parts, axis=1) for parts in zip(*shards, strict=True)))


def paths_at_once(problem: Diffusion, knots: int, nodes: int) -> int:
    """From each knot. It bounds a worker's memory, whatever the budget."""
    numbers = (problem.states * problem.noises + problem.actions) * nodes + problem.actions**2 // 8
    return 1 << max(min(NUMBERS_A_KNOT // (numbers * knots), MOST_PATHS).bit_length() - 1, 2)


@dataclass(frozen=True)
class Backpropagations:
    rule: Rule
    law: Law
    knots: Array  # the horizon too
    counts: Indices  # of the nodes between each two knots
    anchors: int  # at each knot
    paths: int  # from each anchor
    capacity: int  # paths at once
    mix: Mix
    control_variate: bool
    seed: int
    iterate: int
    closed_loop: bool = False  # whether the control variate's residual is carried by the closed-loop tangent
    tilted: bool = False  # whether paths drift toward high marginal utility, and are weighted back
    logarithmic: bool = False  # whether the step is Newton's for log λ; it needs the last two, and a signed component

    @property
    def shard_anchors(self) -> int:
        return max(self.capacity // self.paths, 2)

    @property
    def path_steps(self) -> int:
        return self.anchors * self.paths * int(np.sum(np.cumsum(self.counts[::-1]) + 1))

    def __len__(self) -> int:
        return ceil_divide(self.anchors, self.shard_anchors)

    @np.errstate(all="ignore")
    def run(self, index: int, problem: Diffusion) -> AdjointEstimates:
        placed, random = index * self.shard_anchors, stream(self.seed, Purpose.ANCHORS, self.iterate, index)
        count = min(self.shard_anchors, self.anchors - placed)
        s, weights = map(
            np.array,
            zip(*(self.law.anchors(problem, t, count, random, self.mix, placed) for t in self.knots), strict=True),
        )
        times, flat = np.repeat(self.knots, count), s.reshape(-1, problem.states)
        actions = self.rule.act(problem, times, flat).actions.reshape(*s.shape[:2], -1)
        reading = self.rule.field.at(times, flat)
        current = reading.first.reshape(s.shape)

        sums, kkt_gap, most = [np.zeros(())] * 4, 0.0, max(self.capacity // self.shard_anchors // 2, 1) * 2
        for done in range(0, self.paths, most):
            each = min(most, self.paths - done)
            starts, first_actions = (list(np.repeat(part, each, axis=1)) for part in (s, actions))
            *parts, gap = backpropagate(
                problem,
                self.rule,
                self.knots,
                self.counts,
                starts,
                first_actions,
                random,
                self.closed_loop,
                self.tilted,
                self.logarithmic,
            )
            by_anchor = (part.reshape(*s.shape[:2], each, *part.shape[1:]).sum(axis=2) for part in parts)
            sums, kkt_gap = [total + part for total, part in zip(sums, by_anchor, strict=True)], max(kkt_gap, gap)
        gradient, hessian, correction, rise = (total / self.paths for total in sums)
        target = current + correction if self.control_variate else gradient
        if self.logarithmic:
            target *= np.exp(reading.mean_of_signed((rise / current).reshape(flat.shape))).reshape(*weights.shape, 1)
            target[-1] = gradient[-1]  # the horizon's values are exact
        return AdjointEstimates(s, weights, actions, current, target, gradient, hessian, np.full((1, 1), kkt_gap))
