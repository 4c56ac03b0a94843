"""The occupation integrals of one bank, along paths of the damped update u⁺ = u + βd that R^u guides.

The paper weighs physical paths by w = X^χ F^u. Under this guide, Itô's formula leaves of that weight only

    w = F^u(start) · exp(χ ∫ advantage ds),        advantage = βdᵀ(μ + C·R^u − γΣu) − β²‖d‖²/2,

so it is nearly constant, and no field for F^u is needed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid

from scapi.adjoints.model import Model
from scapi.arrays import Array
from scapi.audit.evaluation import Evaluation
from scapi.fields.along import PathReader


class Integrals(NamedTuple):
    """By path, for F^u(start) = 1. Here d = A(u) − u and e = C(R_OL − R^u)."""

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
    model: Model
    fields: Evaluation
    gain: float
    times: Array  # an odd number of nodes

    def along(self, states: Array) -> Integrals:
        """states: (paths, nodes, factors)."""
        reader, width = PathReader(self.times), max(self.model.linear.shape[1], self.fields.adjoint.features.size)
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
        pull = np.einsum("pa,pa->p", step, model.gradient(x, model.chi * (adjoint + defect), held))
        advantage = (gain * pull - gain**2 / 2 * movement).reshape(states.shape[:2])
        weight = np.exp(model.chi * cumulative_trapezoid(advantage, self.times, initial=0))

        def integral(integrand: Array, stride: int = 1) -> Array:
            weighted = np.moveaxis(integrand.reshape(*weight.shape, *integrand.shape[1:]), (0, 1), (-2, -1)) * weight
            return trapezoid(weighted[..., ::stride], self.times[::stride]).T

        in_metric, along_step = defect @ model.hedge_metric, -model.chi * step @ model.linear[1 + model.factors :].T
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
