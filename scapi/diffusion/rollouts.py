"""What can go wrong along a diffusion's paths, and where it first did.

Paths of a policy from the start: its state law, its value, and what went wrong on the way.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from scapi.arrays import Array, Flags, Indices
from scapi.diffusion.greedy import Rule, coefficients_at
from scapi.diffusion.hamiltonian import Trouble
from scapi.diffusion.stepping import has_exploded, step
from scapi.loop.streams import Purpose, stream
from scapi.numerics.arithmetic import ceil_divide

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion
    from scapi.loop.records import Iterate


TOLERATED = 0.005  # of the paths: one in the far tail may meet a field that is only extrapolated there
AT_THE_EDGE = 1e-6  # of the distance that the path had left
STILL_PUSHED = 0.05  # of the outward push that it had

_WHAT_TO_TRY = "Bound the actions, keep the paths away from where a reward is infinite, or shorten the horizon."
BROKE_DOWN = f"The adjoints could not be fitted, as their estimates overflow or vanish. {_WHAT_TO_TRY}"
UNSETTLED = (
    f"The iteration does not settle: the policy or its fit keeps swinging, under every safeguard tried. {_WHAT_TO_TRY}"
)


class FaultKind(IntEnum):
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


class Faults:
    """Of a batch of paths."""

    def __init__(self, paths: int) -> None:
        self.flags = np.zeros((len(FaultKind), paths), bool)
        self.first: dict[FaultKind, tuple[float, Array]] = {}

    def note(self, kind: FaultKind, flags: Flags, time: float, s: Array) -> None:
        self.flags[kind] |= flags
        if flags.any():
            self.first.setdefault(kind, (float(time), s[flags.argmax()]))


def described(problem: Diffusion, batches: Sequence[Faults]) -> tuple[str, ...]:
    """A sentence for each kind that touches more than a few paths. Even one path that explodes leaves no value."""
    shares, sentences = np.hstack([batch.flags for batch in batches]).mean(axis=1), []
    for kind in FaultKind:
        if shares[kind] > (0 if kind == FaultKind.EXPLODED else TOLERATED):
            time, state = min((batch.first[kind] for batch in batches if kind in batch.first), key=lambda at: at[0])
            sentences.append(sentence(problem, kind, time, state, f" on {shares[kind]:.1%} of the policy's paths"))
    return tuple(sentences)


def sentence(problem: Diffusion, kind: FaultKind, time: float, state: Array, how_often: str = "") -> str:
    where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(problem.state_names, state, strict=True))
    return f"{_WORDS[kind][0]}{how_often}, first at time {time:.4g} and state {where}. {_WORDS[kind][1]}"


def inaccurate(error: float, tolerance: float, last: Iterate) -> str:
    """For a policy that has stopped moving far from the tolerance. It names the budget behind the largest error."""
    between_knots = max(last.weight_error**2 - last.movement**2 - last.fit_error**2, 0) ** 0.5
    _, cause, setting = max(
        (last.movement, "sampling noise", "anchors"),
        (last.fit_error, "the misfit of the adjoints", "features"),
        (between_knots, "interpolation in time", "knots"),
    )
    return (
        f"The estimated error of the actions stays at {100 * error:.2g}%, far over the tolerance of "
        f"{100 * tolerance:.2g}%. Most of it is {cause}: raise solver.{setting} from {getattr(last, setting)}, "
        "or accept a larger solver.tolerance."
    )


def fell_back(number: int) -> str:
    held = f"the policy of iteration {number}" if number else "the first policy"
    return f"The last policy was clearly worse than an earlier one, so the result is {held}."


def leaving(
    problem: Diffusion, rule: Rule, time: float, s: Array, drift: Array, diffusion: Array, span: float, push: Array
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
        faults.note(FaultKind.EXPLODED, exploded, time, s)
        faults.note(FaultKind.LEFT_DOMAIN, leaving(problem, rule, time, s, drift, diffusion, span, push), time, s)
        faults.note(FaultKind.NOT_CONCAVE, chosen.trouble == Trouble.NOT_CONCAVE, time, s)
        faults.note(FaultKind.NO_MAXIMUM, chosen.trouble == Trouble.NO_MAXIMUM, time, s)
        s = np.where(faults.flags[FaultKind.EXPLODED, :, None], s, after)
        states.append(s)
        actions.append(chosen.actions)
    with torch.no_grad():
        payoffs += problem.terminal(torch.tensor(s)).detach().numpy()
    faults.note(FaultKind.EXPLODED, ~np.isfinite(payoffs), times[-1], s)
    return Paths(
        np.where(faults.flags[FaultKind.EXPLODED], np.nan, payoffs), np.array(states), np.array(actions), faults
    )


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
