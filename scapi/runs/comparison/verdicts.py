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
from scapi.runs.comparison.terms import PORTFOLIO_TERMS

FALSE_ALARMS = 0.05  # the chance that noise alone makes any test of a comparison say "exceeds"
ORDINARY = 2  # standard errors; a larger difference that fails the test may only lack seeds
OWN_ERRORS = 3  # with one seed, a difference counts from this multiple of the runs' own estimates
ROUNDING = {"weights": 1e-6, "certainty_equivalent": 1e-8}  # what float32 paths leave in a share, and in a rate
MODEL_ROUNDING = 1e-9  # of a Diffusion's value or actions, which are float64 and in any unit

Outcome = Literal["same", "exceeds_noise", "within_noise", "cannot_tell"]
Basis = Literal["seeds", "exact", "own_estimates", "certificates", "none"]


@dataclass(frozen=True)
class Verdict:
    group: int
    reference: int
    quantity: str  # the terms' score, or their choices
    difference: float  # signed for the score; a root mean square for the choices
    outcome: Outcome
    basis: Basis
    threshold: float = math.nan  # the size from which a difference would count
    p_value: float = math.nan  # multiplied by the number of tests


def judge(pairs: Sequence[tuple[Group, Group]]) -> tuple[Verdict, ...]:
    tests = [(*pair, quantity) for pair in pairs for quantity in (pair[0].terms.choices, pair[0].terms.score)]
    return tuple(_verdict(*test, len(tests)) for test in tests)


def _verdict(group: Group, reference: Group, quantity: str, tests: int) -> Verdict:
    both, is_choice = (group, reference), quantity == group.terms.choices
    ours, theirs = (_samples(side, is_choice) for side in both)
    change = ours.mean(axis=0) - theirs.mean(axis=0)
    difference = size(change) if is_choice else float(change)
    about = (group.number, reference.number, quantity, difference)
    exact = [side.runs[0].exact for side in both]
    if not math.isfinite(difference):
        return Verdict(*about, "cannot_tell", "none")
    rounding = ROUNDING[quantity] if group.terms is PORTFOLIO_TERMS else MODEL_ROUNDING * size(theirs)
    if abs(difference) <= rounding:
        return Verdict(*about, "same", "exact", rounding)
    if all(exact):
        return Verdict(*about, "exceeds_noise", "exact", rounding)
    if all(is_exact or len(side.runs) > 1 for side, is_exact in zip(both, exact, strict=True)):
        test = contrast(ours, theirs)
        p_value = min(tests * test.p_value, 1.0)  # Bonferroni
        unproven: Outcome = "within_noise" if test.distance <= ORDINARY * test.noise else "cannot_tell"
        outcome = "exceeds_noise" if p_value < FALSE_ALARMS else unproven
        return Verdict(*about, outcome, "seeds", test.threshold(FALSE_ALARMS / tests), p_value)
    basis: Basis = "own_estimates" if is_choice else "certificates"
    if is_choice and group.terms is not PORTFOLIO_TERMS:  # its own estimate is of the whole plan, not of the start
        return Verdict(*about, "cannot_tell", basis)
    if is_choice:
        threshold = OWN_ERRORS * math.hypot(*map(_own_error, both))
    else:
        threshold = _overlap(group, reference) if difference > 0 else _overlap(reference, group)
    return Verdict(*about, "exceeds_noise" if abs(difference) > threshold else "cannot_tell", basis, threshold)


def _samples(group: Group, is_choice: bool) -> Array:
    samples = group.weights if is_choice else group.rates
    return samples[:1] if group.runs[0].exact else samples


def _own_error(group: Group) -> float:
    """The error of all assets may lie in those that are compared."""
    errors = [run.weight_error * math.sqrt(run.asset_count / len(run.today)) for run in group.runs]
    return float(np.max(errors))


def _overlap(higher: Group, lower: Group) -> float:
    """How far apart the estimates must be for the certified intervals to be disjoint."""
    below = np.mean([run.certificate.estimate - run.certificate.lower for run in higher.runs])
    above = np.mean([run.certificate.upper - run.certificate.estimate for run in lower.runs])
    return float(below + above)
