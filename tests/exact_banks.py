"""The audit's banks from PDEs alone, with no path.

A bank is I = E∫ w f along the paths of u⁺ = u + βd from wealth 1, with w = wealth^χ F^u. Writing I = F^u J gives

    ∂J/∂τ = (−Kx + χCᵀu⁺ + QR^u)·∇J + tr(Q∇²J)/2 + VJ + f,    V = χβ dᵀ(μ + CR^u − γΣ(u + βd/2))

which is solved for f = ‖d‖², ‖e‖² and ⟨e, d⟩ at once.
"""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.reference.grid import Grid, Region, unguarded
from scapi.portfolio.reference.stepping import Generator, March, Surface
from scapi.reference import policy_iteration

NODES_AND_STEPS = {1: (321, 80), 2: (51, 40)}  # by the number of factors


def exact_banks(problem, iterates, gain, times, states, nodes=None, steps=None) -> pd.DataFrame:
    """A row for each iterate, time and state in turn: `iterate, time, state, D, kappa_dir, kappa_occ`.

    The iterates are those of the adjoint operator from the myopic policy. states: (points, factors) in the factors'
    own units. With one factor they may be numbers, and `state` is a number; otherwise it is a tuple.
    """
    model = Dynamics.of(problem)
    nodes, steps = nodes or NODES_AND_STEPS[model.factors][0], steps or NODES_AND_STEPS[model.factors][1]
    policies = policy_iteration(problem, max(iterates), gain, "adjoint", nodes, steps)
    grid = Grid(model, Region.of(model), (nodes,) * model.factors, steps, margin=12.0)
    states = np.reshape(states, (-1, model.factors)).astype(float)
    labels = [state.item() if model.factors == 1 else tuple(state.tolist()) for state in states]
    rows = []
    for iterate in iterates:
        with unguarded(), threadpool_limits(1, "blas"):
            sums = _weighted_sums(grid, policies[iterate], gain)
        for time in times:
            moved, defect, aligned = sums.components(np.full(len(states), model.horizon - time), model.whiten(states)).T
            size = np.sqrt(np.exp(policies[iterate].log_value(time, states)) * moved)
            banks = zip(labels, size, aligned / moved, np.sqrt(np.maximum(defect, 0) / moved), strict=True)
            rows += [(iterate, time, *bank) for bank in banks]
    return pd.DataFrame(rows, columns=["iterate", "time", "state", "D", "kappa_dir", "kappa_occ"])


class _WithPotential(Generator):
    def __init__(self, grid, drift, potential):
        super().__init__(grid, drift, np.zeros((3, 3)))
        self.potential = potential

    def __call__(self, values):
        return super().__call__(values) + self.potential * values


def _weighted_sums(grid, policy, gain):
    model, x, sums = grid.model, grid.states, March(grid, 3)
    z, coloring, curvature = model.unwhiten(x), np.linalg.inv(model.whitening), model.curvature
    mean, loadings, cross = model.premium[None], model.loadings, model.cross
    for remaining in grid.remaining[1:]:
        t = max(model.horizon - remaining, 0)
        held = policy(t, z)
        true, adjoint = policy.hedging_field(t, z) @ coloring, policy.adjoint_field(t, z) @ coloring
        move, defect = model.greedy(x, adjoint / model.chi)[0] - held, (adjoint - true) @ cross
        slope = mean + x @ loadings + true @ cross - (held + gain * move / 2) @ curvature
        drift = model.drift(model.exposures(held + gain * move), true / model.chi) - x @ model.mean_reversion.T
        products = [move @ curvature * move, defect @ np.linalg.inv(curvature) * defect, defect * move]
        sums.begin_step()
        sums.correct(_WithPotential(grid, drift, model.chi * gain * np.sum(move * slope, axis=1)), np.sum(products, 2))
    return Surface(sums)
