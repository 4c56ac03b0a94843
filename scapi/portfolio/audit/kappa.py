"""κ of one bank, from occupation integrals along paths of the damped update u⁺ = u + βd that R^u guides.

The paper weighs physical paths by w = X^χ F^u. Under this guide, Itô's formula leaves of that weight only

    w = F^u(start) · exp(χ ∫ advantage ds),        advantage = βdᵀ(μ + C·R^u − γΣu) − β²‖d‖²/2,

so it is nearly constant, and no field for F^u is needed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid

from scapi.arrays import Array
from scapi.numerics.fields.field import PathReader
from scapi.portfolio.audit.fields import PolicyFields
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.findings import Verdict

SCORE = 1.645  # one-sided, 95%
BIAS = 0.005  # of κ_occ: about what the time step and the features leave, measured against PDEs
CLEAR_OF_FLOOR = 3  # D, as a multiple of its noise floor
USABLE_SHARE = 0.8  # with a smaller effective sample share, the fields may be biased by more than the ends allow for


class Integrals(NamedTuple):
    """The occupation integrals of each path, for F^u(start) = 1. Here d = A(u) − u and e = C(R_OL − R^u)."""

    movement: Array  # ‖d‖² in the norm of γΣ
    defect: Array  # ‖e‖² in the norm of its inverse
    alignment: Array  # ⟨e, d⟩
    residual: Array  # ‖T(u) − u‖²
    floor: Array  # ‖d‖², if d were the error of the fitted adjoint alone
    quadrature: Array  # what halving the number of nodes changes in the bound on the value
    defect_draws: Array  # (paths, draws): what each draw of the defect's error adds to `defect`
    alignment_draws: Array


@dataclass(frozen=True)
class Occupation:
    """Takes the integrals along recorded paths."""

    model: Dynamics
    fields: PolicyFields
    gain: float
    times: Array  # an odd number of nodes

    def along(self, states: Array) -> Integrals:
        """The integrals along states (paths, nodes, factors)."""
        reader, width = PathReader(self.times), max(self.model.assets, self.fields.adjoint.features.size)
        parts = [self._integrals(reader, x) for x in reader.chunks(states, width)]
        return Integrals(*map(np.concatenate, zip(*parts, strict=True)))

    def _integrals(self, reader: PathReader, states: Array) -> Integrals:
        model, fields, gain = self.model, self.fields, self.gain
        x, values = states.reshape(-1, model.factors), reader.on(states)
        held = fields.policy.weights(model, x, values)[0]
        adjoint, defect = values(fields.adjoint), values(fields.defect)
        update, exact, disturbed = (
            model.greedy(x, adjoint + change)[0] for change in (0, defect, values(fields.adjoint_error))
        )

        def squared(change: Array) -> Array:
            return np.einsum("pa,pa->p", change @ model.curvature, change)

        step = update - held
        movement = squared(step)
        pull = np.einsum("pa,pa->p", step, model.marginal_value(x, adjoint + defect, held))
        advantage = (gain * pull - gain**2 / 2 * movement).reshape(states.shape[:2])
        weight = np.exp(model.chi * cumulative_trapezoid(advantage, self.times, initial=0))

        def integral(integrand: Array, stride: int = 1) -> Array:
            weighted = np.moveaxis(integrand.reshape(*weight.shape, *integrand.shape[1:]), (0, 1), (-2, -1)) * weight
            return trapezoid(weighted[..., ::stride], self.times[::stride]).T

        in_metric, along_step = defect @ model.hedge_metric, -model.chi * step @ model.cross.T
        alignment = np.einsum("pf,pf->p", defect, along_step)
        bound = gain * ((1 - gain / 2) * movement - alignment)
        draws = values(fields.defect_errors).reshape(len(x), -1, model.factors)
        return Integrals(
            movement=integral(movement),
            defect=integral(np.einsum("pf,pf->p", defect, in_metric)),
            alignment=integral(alignment),
            residual=integral(squared(exact - held)),
            floor=integral(squared(disturbed - update)),
            quadrature=integral(bound) - integral(bound, 2),
            defect_draws=integral(2 * np.einsum("pdf,pf->pd", draws, in_metric)),
            alignment_draws=integral(np.einsum("pdf,pf->pd", draws, along_step)),
        )


class Ratio(NamedTuple):
    """A κ with its confidence ends."""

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
    """Whether κ_occ is below the threshold. It is undecided where the update is lost in the noise."""
    if not (size > CLEAR_OF_FLOOR * floor and effective_sample_share >= USABLE_SHARE):
        return "undecided"
    return "holds" if kappa_occ.upper < threshold else "fails" if kappa_occ.lower > threshold else "undecided"


def _with_ends(value: np.float64, variance: np.float64, least: float) -> Ratio:
    reach = SCORE * np.sqrt(variance)
    return Ratio(float(value), float(np.maximum(value - reach, least)), float(value + reach))
