"""What can go wrong along a diffusion's paths, and where it first did."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

from scapi.arrays import Array, Flags
from scapi.diffusions.greedy import Rule, coefficients_at

if TYPE_CHECKING:
    from scapi.iteration.records import Iterate
    from scapi.problem import Diffusion

TOLERATED = 0.005  # of the paths: one in the far tail may meet a field that is only extrapolated there
AT_THE_EDGE = 1e-6  # of the distance that the path had left
STILL_PUSHED = 0.05  # of the outward push that it had

_WHAT_TO_TRY = "Bound the actions, keep the paths away from where a reward is infinite, or shorten the horizon."
BROKE_DOWN = f"The adjoints could not be fitted, as their estimates overflow or vanish. {_WHAT_TO_TRY}"
UNSETTLED = (
    f"The iteration does not settle: the policy or its fit keeps swinging, under every safeguard tried. {_WHAT_TO_TRY}"
)


class Kind(IntEnum):
    EXPLODED = 0
    LEFT_DOMAIN = 1
    NOT_CONCAVE = 2
    NO_MAXIMUM = 3


_WORDS = {
    Kind.EXPLODED: (
        "Paths explode, or their reward is not finite",
        "Check the drift and the rewards there, bound the actions, or shorten the horizon.",
    ),
    Kind.LEFT_DOMAIN: (
        "Paths leave the domain",
        "The drift or the diffusion carries them across state_lower or state_upper. Widen the domain, or give a "
        "chart under which no action can cross its edge.",
    ),
    Kind.NOT_CONCAVE: (
        "The Hamiltonian is not concave in the action",
        "Its maximum cannot be trusted. Check the signs of the rewards, which are maximized.",
    ),
    Kind.NO_MAXIMUM: (
        "The Hamiltonian has no maximum that could be found",
        "Bound the actions, or give them a cost.",
    ),
}


class Faults:
    """Of a batch of paths."""

    def __init__(self, paths: int) -> None:
        self.flags = np.zeros((len(Kind), paths), bool)
        self.first: dict[Kind, tuple[float, Array]] = {}

    def note(self, kind: Kind, flags: Flags, time: float, s: Array) -> None:
        self.flags[kind] |= flags
        if flags.any():
            self.first.setdefault(kind, (float(time), s[flags.argmax()]))


def described(problem: Diffusion, batches: Sequence[Faults]) -> tuple[str, ...]:
    """A sentence for each kind that touches more than a few paths. Even one path that explodes leaves no value."""
    shares, sentences = np.hstack([batch.flags for batch in batches]).mean(axis=1), []
    for kind in Kind:
        if shares[kind] > (0 if kind == Kind.EXPLODED else TOLERATED):
            time, state = min((batch.first[kind] for batch in batches if kind in batch.first), key=lambda at: at[0])
            sentences.append(sentence(problem, kind, time, state, f" on {shares[kind]:.1%} of the policy's paths"))
    return tuple(sentences)


def sentence(problem: Diffusion, kind: Kind, time: float, state: Array, how_often: str = "") -> str:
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
