"""Whether each difference between two groups exceeds the noise, and on what evidence."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from scapi.analysis.noise import contrast, size
from scapi.arrays import Array
from scapi.runs.comparison.groups import Group

FALSE_ALARMS = 0.05  # the chance that noise alone makes any test of a comparison say "exceeds"
ORDINARY = 2  # standard errors; a larger difference that fails the test may only lack seeds
OWN_ERRORS = 3  # with one seed, a difference counts from this multiple of the runs' own estimates
ROUNDING = {"weights": 1e-6, "certainty_equivalent": 1e-8}  # what float32 paths leave in a share, and in a rate

Quantity = Literal["weights", "certainty_equivalent"]
Outcome = Literal["same", "exceeds_noise", "within_noise", "cannot_tell"]
Basis = Literal["seeds", "exact", "own_estimates", "certificates", "none"]


@dataclass(frozen=True)
class Verdict:
    group: int
    reference: int
    quantity: Quantity
    difference: float  # signed for the rate; a root mean square for the weights
    outcome: Outcome
    basis: Basis
    threshold: float = math.nan  # the size from which a difference would count
    p_value: float = math.nan  # multiplied by the number of tests


def judge(pairs: Sequence[tuple[Group, Group]]) -> tuple[Verdict, ...]:
    quantities: tuple[Quantity, ...] = ("weights", "certainty_equivalent")
    tests = len(pairs) * len(quantities)
    return tuple(_verdict(*pair, quantity, tests) for pair in pairs for quantity in quantities)


def _verdict(group: Group, reference: Group, quantity: Quantity, tests: int) -> Verdict:
    both = (group, reference)
    ours, theirs = (_samples(side, quantity) for side in both)
    change = ours.mean(axis=0) - theirs.mean(axis=0)
    difference = size(change) if quantity == "weights" else float(change)
    about = (group.number, reference.number, quantity, difference)
    exact = [side.runs[0].exact for side in both]
    if not math.isfinite(difference):
        return Verdict(*about, "cannot_tell", "none")
    if abs(difference) <= ROUNDING[quantity]:
        return Verdict(*about, "same", "exact", ROUNDING[quantity])
    if all(exact):
        return Verdict(*about, "exceeds_noise", "exact", ROUNDING[quantity])
    if all(is_exact or len(side.runs) > 1 for side, is_exact in zip(both, exact, strict=True)):
        test = contrast(ours, theirs)
        p_value = min(tests * test.p_value, 1.0)  # Bonferroni
        unproven: Outcome = "within_noise" if test.distance <= ORDINARY * test.noise else "cannot_tell"
        outcome = "exceeds_noise" if p_value < FALSE_ALARMS else unproven
        return Verdict(*about, outcome, "seeds", test.threshold(FALSE_ALARMS / tests), p_value)
    basis: Basis = "own_estimates" if quantity == "weights" else "certificates"
    if quantity == "weights":
        threshold = OWN_ERRORS * math.hypot(*map(_own_error, both))
    else:
        threshold = _overlap(group, reference) if difference > 0 else _overlap(reference, group)
    return Verdict(*about, "exceeds_noise" if abs(difference) > threshold else "cannot_tell", basis, threshold)


def _samples(group: Group, quantity: Quantity) -> Array:
    samples = group.weights if quantity == "weights" else group.rates
    return samples[:1] if group.runs[0].exact else samples


def _own_error(group: Group) -> float:
    """A run that has not converged is still moving. The error of all assets may lie in those that are compared."""
    errors = [
        max(run.weight_error, run.last.movement if run.last and run.status != "converged" else 0)
        * math.sqrt(run.asset_count / len(run.today))
        for run in group.runs
    ]
    return float(np.max(errors))


def _overlap(higher: Group, lower: Group) -> float:
    """How far apart the estimates must be for the certified intervals to be disjoint."""
    below = np.mean([run.certificate.estimate - run.certificate.lower for run in higher.runs])
    above = np.mean([run.certificate.upper - run.certificate.estimate for run in lower.runs])
    return float(below + above)
