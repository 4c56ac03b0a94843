"""Paths of a policy from the start: its state law, its value, and what went wrong on the way."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from scapi.arrays import Array, Indices
from scapi.diffusions.faults import Faults, Kind, leaving
from scapi.diffusions.greedy import Rule, coefficients_at
from scapi.diffusions.improvement import Trouble
from scapi.diffusions.stepping import has_exploded, step
from scapi.shards.sizes import ceil_divide
from scapi.shards.streams import Purpose, stream

if TYPE_CHECKING:
    from scapi.problem import Diffusion


class Paths(NamedTuple):
    payoffs: Array  # (paths,), less a martingale made from the field; NaN for a path that exploded
    states: Array  # (nodes, paths, states)
    actions: Array  # (nodes − 1, paths, actions), latent
    faults: Faults


@np.errstate(all="ignore")
def roll_out(problem: Diffusion, rule: Rule, times: Array, starts: Array, increments: Array) -> Paths:
    """increments: ΔW, (nodes − 1, paths, noises). A path that explodes stays where it last was."""
    s, payoffs, faults = starts, np.zeros(len(starts)), Faults(len(starts))
    states, actions = [s], []
    for time, span, noise in zip(times, np.diff(times), increments, strict=False):
        reading = rule.field.at(time, s)
        chosen = rule.act(problem, time, s, reading)
        drift, diffusion, reward = coefficients_at(problem, time, s, chosen.actions)
        state, pull, spread, shocks = map(torch.tensor, (s, drift, diffusion, noise))
        after = step(problem, state, pull, spread, span, shocks).numpy()

        # Both terms have mean 0, and together they follow the value's change to second order in the push.
        push = np.einsum("psn,pn->ps", diffusion, noise)
        squares = push[:, :, None] * push[:, None] - span * diffusion @ diffusion.swapaxes(1, 2)
        martingale = np.sum(reading.first * push, axis=1) + np.sum(reading.slope * squares, axis=(1, 2)) / 2
        payoffs += span * reward - np.where(np.isfinite(martingale), martingale, 0)

        exploded = has_exploded(problem, after) | ~np.isfinite(reward)
        faults.note(Kind.EXPLODED, exploded, time, s)
        faults.note(Kind.LEFT_DOMAIN, leaving(problem, rule, time, s, drift, diffusion, span, push), time, s)
        faults.note(Kind.NOT_CONCAVE, chosen.trouble == Trouble.NOT_CONCAVE, time, s)
        faults.note(Kind.NO_MAXIMUM, chosen.trouble == Trouble.NO_MAXIMUM, time, s)
        s = np.where(faults.flags[Kind.EXPLODED, :, None], s, after)
        states.append(s)
        actions.append(chosen.actions)
    with torch.no_grad():
        payoffs += problem.terminal(torch.tensor(s)).detach().numpy()
    faults.note(Kind.EXPLODED, ~np.isfinite(payoffs), times[-1], s)
    return Paths(np.where(faults.flags[Kind.EXPLODED], np.nan, payoffs), np.array(states), np.array(actions), faults)


def subdivided(knots: Array, counts: Indices) -> Array:
    return np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], knots)


def antithetic(times: Array, pairs: int, noises: int, random: np.random.Generator) -> Array:
    """Brownian increments, (nodes − 1, 2 pairs, noises), in which paths 2k and 2k + 1 are opposite."""
    half = np.sqrt(np.diff(times))[:, None, None, None] * random.standard_normal((len(times) - 1, pairs, 1, noises))
    return (half * [[1], [-1]]).reshape(len(times) - 1, 2 * pairs, noises)


@dataclass(frozen=True)
class Rollouts:
    """A job. If `coupled`, each path runs on `times` and on a grid twice as fine, which comes first."""

    rule: Rule
    times: Array
    paths: int
    shard_paths: int
    seed: int
    purpose: Purpose
    coupled: bool = False

    @property
    def path_steps(self) -> int:
        return self.paths * (len(self.times) - 1) * (3 if self.coupled else 1)

    def __len__(self) -> int:
        return ceil_divide(self.paths, self.shard_paths)

    def run(self, index: int, problem: Diffusion) -> list[Paths]:
        pairs, random = (
            min(self.shard_paths, self.paths - index * self.shard_paths) // 2,
            stream(self.seed, self.purpose, index),
        )
        starts = np.tile(problem.start, (2 * pairs, 1))
        fine = subdivided(self.times, np.full(len(self.times) - 1, 1 + self.coupled))
        increments = antithetic(fine, pairs, problem.noises, random)
        grids = [roll_out(problem, self.rule, fine, starts, increments)]
        if not self.coupled:
            return grids
        grids.append(roll_out(problem, self.rule, self.times, starts, increments[::2] + increments[1::2]))
        return [paths._replace(states=paths.states[:0], actions=paths.actions[:0]) for paths in grids]
