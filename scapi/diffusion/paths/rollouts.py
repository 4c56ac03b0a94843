"""Paths of a rule from the start: their states, their payoffs, and the faults of the model that they meet."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch

from scapi.arrays import Array, Flags
from scapi.diffusion.dynamics import antithetic, coefficients_at, has_exploded, step, subdivided, terminal_at
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.rules.greedy import GreedyRule
from scapi.diffusion.rules.hamiltonian import SearchFailure
from scapi.loop.streams import Purpose, stream
from scapi.numerics.arithmetic import ceil_divide

TOLERATED = 0.005  # of the paths: one in the far tail may meet a field that is only extrapolated there
AT_THE_EDGE = 1e-6  # of the distance that the path had left
STILL_PUSHED = 0.05  # of the outward push that it had


class FaultKind(IntEnum):
    """What can go wrong along a path."""

    EXPLODED = 0
    LEFT_DOMAIN = 1
    NOT_CONCAVE = 2
    NO_MAXIMUM = 3


_WORDS = {
    FaultKind.EXPLODED: (
        "Paths explode, or their reward is not finite",
        "Check the drift and the rewards there, bound the actions, or shorten the horizon.",
    ),
    FaultKind.LEFT_DOMAIN: (
        "Paths leave the domain",
        "The drift or the diffusion carries them across state_lower or state_upper. Widen the domain, or give a "
        "chart under which no action can cross its edge.",
    ),
    FaultKind.NOT_CONCAVE: (
        "The Hamiltonian is not concave in the action",
        "Its maximum cannot be trusted. Check the signs of the rewards, which are maximized.",
    ),
    FaultKind.NO_MAXIMUM: (
        "The Hamiltonian has no maximum that could be found",
        "Bound the actions, or give them a cost.",
    ),
}


class FaultLog:
    """Which paths of a batch met each kind of fault, and the first time and state at which any did."""

    def __init__(self, paths: int) -> None:
        self.flags = np.zeros((len(FaultKind), paths), bool)
        self.first: dict[FaultKind, tuple[float, Array]] = {}

    def note(self, kind: FaultKind, flags: Flags, time: float, s: Array) -> None:
        self.flags[kind] |= flags
        if flags.any():
            self.first.setdefault(kind, (float(time), s[flags.argmax()]))


class Rollout(NamedTuple):
    """A batch of simulated paths."""

    payoffs: Array  # (paths,), less a martingale made from the field; NaN for a path that exploded
    states: Array  # (nodes, paths, states)
    actions: Array  # (nodes − 1, paths, actions), latent
    faults: FaultLog


@dataclass(frozen=True)
class RolloutJob:
    """The job that simulates from the start. If `coupled`, each path runs on a grid twice as fine, then on `times`."""

    rule: GreedyRule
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

    def run(self, index: int, problem: Diffusion) -> list[Rollout]:
        pairs = min(self.shard_paths, self.paths - index * self.shard_paths) // 2
        starts = np.tile(problem.start, (2 * pairs, 1))
        fine = subdivided(self.times, np.full(len(self.times) - 1, 1 + self.coupled))
        increments = antithetic(fine, pairs, problem.noises, stream(self.seed, self.purpose, index))
        grids = [roll_out(problem, self.rule, fine, starts, increments)]
        if not self.coupled:
            return grids
        grids.append(roll_out(problem, self.rule, self.times, starts, increments[::2] + increments[1::2]))
        return [paths._replace(states=paths.states[:0], actions=paths.actions[:0]) for paths in grids]


@np.errstate(all="ignore")
def roll_out(problem: Diffusion, rule: GreedyRule, times: Array, starts: Array, increments: Array) -> Rollout:
    """Simulate a rule. increments: ΔW, (nodes − 1, paths, noises). A path that explodes stays where it last was."""
    s, payoffs, faults = starts, np.zeros(len(starts)), FaultLog(len(starts))
    states, actions = [s], []
    for time, span, noise in zip(times, np.diff(times), increments, strict=False):
        fitted = rule.field.at(time, s)
        chosen = rule.act(problem, time, s, fitted)
        drift, diffusion, reward = coefficients_at(problem, time, s, chosen.actions)
        state, pull, spread, shocks = map(torch.tensor, (s, drift, diffusion, noise))
        after = step(problem, state, pull, spread, span, shocks).numpy()

        # Both terms have mean 0, and together they follow the value's change to second order in the push.
        push = np.einsum("psn,pn->ps", diffusion, noise)
        squares = push[:, :, None] * push[:, None] - span * diffusion @ diffusion.swapaxes(1, 2)
        martingale = np.sum(fitted.first * push, axis=1) + np.sum(fitted.slope * squares, axis=(1, 2)) / 2
        payoffs += span * reward - np.where(np.isfinite(martingale), martingale, 0)

        exploded = has_exploded(problem, after) | ~np.isfinite(reward)
        left = _leaves_domain(problem, rule, time, s, drift, diffusion, span, push)
        faults.note(FaultKind.EXPLODED, exploded, time, s)
        faults.note(FaultKind.LEFT_DOMAIN, left, time, s)
        faults.note(FaultKind.NOT_CONCAVE, chosen.failure == SearchFailure.NOT_CONCAVE, time, s)
        faults.note(FaultKind.NO_MAXIMUM, chosen.failure == SearchFailure.NO_MAXIMUM, time, s)
        s = np.where(faults.flags[FaultKind.EXPLODED, :, None], s, after)
        states.append(s)
        actions.append(chosen.actions)
    payoffs += terminal_at(problem, s)
    faults.note(FaultKind.EXPLODED, ~np.isfinite(payoffs), times[-1], s)
    payoffs[faults.flags[FaultKind.EXPLODED]] = np.nan
    return Rollout(payoffs, np.array(states), np.array(actions), faults)


def _leaves_domain(
    problem: Diffusion,
    rule: GreedyRule,
    time: float,
    s: Array,
    drift: Array,
    diffusion: Array,
    span: float,
    push: Array,
) -> Flags:
    """The paths whose Euler step crosses an edge at which the model still pushes outward.

    If the diffusion dies out there and the drift turns inward, as for a square-root variance, the step was too long.
    """
    free = s + span * drift + push
    outward = (free > problem.state_upper).astype(float) - (free < problem.state_lower)
    flags = np.asarray(outward.any(axis=1))
    if not flags.any():
        return flags
    outward, s = outward[flags], s[flags]
    bound = np.where(outward > 0, problem.state_upper, np.where(outward < 0, problem.state_lower, s))
    edge = bound + AT_THE_EDGE * (s - bound)

    def pushed(drift: Array, diffusion: Array) -> Array:
        by_noise = np.abs(outward) * np.sqrt(span) * np.linalg.norm(diffusion, axis=2)
        return by_noise + span * np.maximum(outward * drift, 0)

    there = coefficients_at(problem, time, edge, rule.act(problem, time, edge).actions)[:2]
    flags[flags] = np.any(pushed(*there) > STILL_PUSHED * pushed(drift[flags], diffusion[flags]), axis=1)
    return flags


def describe_faults(problem: Diffusion, batches: Sequence[FaultLog]) -> tuple[str, ...]:
    """A sentence for each kind that touches more than a few paths. Even one path that explodes leaves no value."""
    shares, sentences = np.hstack([batch.flags for batch in batches]).mean(axis=1), []
    for kind in FaultKind:
        if shares[kind] > (0 if kind == FaultKind.EXPLODED else TOLERATED):
            time, state = min((batch.first[kind] for batch in batches if kind in batch.first), key=lambda at: at[0])
            how_often = f" on {shares[kind]:.1%} of the policy's paths"
            sentences.append(fault_sentence(problem, kind, time, state, how_often))
    return tuple(sentences)


def fault_sentence(problem: Diffusion, kind: FaultKind, time: float, state: Array, how_often: str = "") -> str:
    where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(problem.state_names, state, strict=True))
    return f"{_WORDS[kind][0]}{how_often}, first at time {time:.4g} and state {where}. {_WORDS[kind][1]}"
