"""The job of a diffusion's audit: central differences of the payoff in its starting state, on common noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import tensor

from scapi.adjoints.estimator import richardson
from scapi.arrays import Array
from scapi.diffusions.greedy import Rule, coefficients_at
from scapi.diffusions.rollouts import antithetic
from scapi.diffusions.stepping import has_exploded, step
from scapi.shards.streams import Purpose, stream

if TYPE_CHECKING:
    from scapi.problem import Diffusion


@dataclass(frozen=True)
class Differences:
    """From a few states at one time. Each path runs on `times` and on a grid twice as fine."""

    rule: Rule
    times: Array  # from that time to the horizon
    states: Array  # (places, states)
    nudges: Array  # (places, states)
    pairs: int  # of antithetic paths from each state, in one shard
    shards: int
    seed: int
    number: int  # of the time

    @property
    def path_steps(self) -> int:
        places, count = self.states.shape
        return 2 * self.pairs * self.shards * places * (1 + 4 * count) * 3 * (len(self.times) - 1)

    def __len__(self) -> int:
        return self.shards

    @np.errstate(all="ignore")
    def run(self, index: int, problem: Diffusion) -> Array:
        """Sums over the pairs: of the extrapolated slopes, of their squares, and of their change between the grids.

        Each is (3, places, states): with the actions frozen, with the policy reacting, and the second less the first.
        """
        random, places = stream(self.seed, Purpose.AUDITED_ADJOINT, self.number, index), len(self.states)
        times = np.interp(np.arange(2 * len(self.times) - 1) / 2, np.arange(len(self.times)), self.times)
        increments = antithetic(times, places * self.pairs, problem.noises, random)
        starts, nudges = (np.repeat(part, 2 * self.pairs, axis=0) for part in (self.states, self.nudges))
        fine, coarse = (
            _slopes(problem, self.rule, grid, starts, nudges, noise).reshape(3, places, self.pairs, 2, -1).mean(axis=3)
            for grid, noise in ((times, increments), (self.times, increments[::2] + increments[1::2]))
        )
        extrapolated = richardson(fine, coarse, order=1)
        return np.sum([extrapolated, extrapolated**2, fine - coarse], axis=3)


def _slopes(problem: Diffusion, rule: Rule, times: Array, starts: Array, nudges: Array, increments: Array) -> Array:
    """(3, paths, states), and NaN where a path exploded.

    The batch is made of copies of the paths. The first is not nudged, and the next 2·states follow the policy from
    nudged starts. The last 2·states have the same starts, and replay the actions of the first.
    """
    paths, count = starts.shape
    nudged = starts + np.vstack([np.eye(count), -np.eye(count)])[:, None] * nudges
    s = first = np.concatenate([starts[None], nudged, nudged]).reshape(-1, count)
    payoffs, reacting = np.zeros(len(s)), (1 + 2 * count) * paths
    for time, span, shared in zip(times, np.diff(times), increments, strict=False):
        chosen = rule.act(problem, time, s[:reacting]).actions
        actions = np.vstack([chosen, np.tile(chosen[:paths], (2 * count, 1))])
        drift, diffusion, reward = coefficients_at(problem, time, s, actions)
        noise = np.tile(shared, (1 + 4 * count, 1))
        # This has mean 0 whatever the field is. A wrong one adds noise to the truth, and cannot shift it.
        martingale = np.einsum("ps,psn,pn->p", rule.field.at(time, s).first, diffusion, noise)
        payoffs += span * reward - martingale
        s = step(problem, tensor(s), tensor(drift), tensor(diffusion), span, tensor(noise)).numpy()
        exploded = has_exploded(problem, s)
        payoffs, s = np.where(exploded, np.nan, payoffs), np.where(exploded[:, None], first, s)
    with torch.no_grad():
        payoffs += problem.terminal(tensor(s)).detach().numpy()
    up, down = payoffs[paths:].reshape(2, 2, count, paths).transpose(1, 0, 3, 2)
    closed_loop, open_loop = (up - down) / (2 * nudges)
    return np.array([open_loop, closed_loop, closed_loop - open_loop])
