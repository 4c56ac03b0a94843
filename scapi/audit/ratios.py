"""From a bank's integrals to κ, its confidence ends and its verdict."""

from typing import NamedTuple

import numpy as np

from scapi.arrays import Array
from scapi.audit.occupation import Integrals
from scapi.iteration.findings import Verdict

SCORE = 1.645  # one-sided, 95%
BIAS = 0.005  # of κ_occ: about what the time step and the features leave, measured against PDEs
CLEAR_OF_FLOOR = 3  # D, as a multiple of its noise floor
USABLE_SHARE = 0.8  # with a smaller effective sample share, the fields may be biased by more than the ends allow for


class Ratio(NamedTuple):
    value: float
    lower: float
    upper: float


@np.errstate(all="ignore")
def kappas(pairs: Integrals) -> tuple[Ratio, Ratio]:
    """κ_dir = Ξ/D² and κ_occ = E/D, from the means of antithetic pairs. They are NaN if D is 0.

    These errors add in squares: of the bank's paths (by the delta method), of the two fitted fields, and the bias.
    """
    movement = pairs.movement.mean()
    blur = pairs.floor.mean() / movement + BIAS**2

    def over_movement(values: Array, draws: Array) -> tuple[np.float64, np.float64]:
        ratio = values.mean() / movement
        variance = np.var(values - ratio * pairs.movement, ddof=1) / len(values) + np.mean(draws.mean(axis=0) ** 2)
        return ratio, variance / movement**2

    directional, variance = over_movement(pairs.alignment, pairs.alignment_draws)
    squared, squared_variance = over_movement(pairs.defect, pairs.defect_draws)
    occupation = np.sqrt(squared)
    occupation_variance = squared_variance / (4 * squared) if squared else squared
    return (
        _with_ends(directional, variance + squared * blur, -np.inf),
        _with_ends(occupation, occupation_variance + squared * blur, 0.0),
    )


def verdict(kappa_occ: Ratio, threshold: float, size: float, floor: float, effective_sample_share: float) -> Verdict:
    if not (size > CLEAR_OF_FLOOR * floor and effective_sample_share >= USABLE_SHARE):
        return "undecided"
    return "holds" if kappa_occ.upper < threshold else "fails" if kappa_occ.lower > threshold else "undecided"


def _with_ends(value: np.float64, variance: np.float64, least: float) -> Ratio:
    reach = SCORE * np.sqrt(variance)
    return Ratio(float(value), float(np.maximum(value - reach, least)), float(value + reach))
