"""Our QP of a risk model against DAQP, OSQP and Clarabel, on the linear terms that guided paths meet.

With H = D + RRᵀ, each baseline gets the variables u and y = Rᵀu, so that its matrix is diagonal. The weights are in
equal shares, which suits its tolerances, and those are the loosest that agree with our answer. It is set up once, and
its first, cold solve of a path is not counted. Ours is, and so is writing out the weights.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import clarabel
import daqp
import numpy as np
import osqp
from scipy import sparse

from experiments.benchmark.comparison import Comparison, best_seconds
from experiments.benchmark.qp_along_paths import DAQP_EQUALITY, DAQP_INFINITY, parameters_along_paths
from experiments.benchmark.workload import Workload
from scapi.arrays import Array
from scapi.portfolio.dynamics import Dynamics
from scapi.problem.risk_model import RiskModel

TOLERANCE = 0.01  # in any weight, as a share of an equal one
ACCURACIES = (1e-2, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-7, 1e-8)  # that a baseline is asked for, in turn
TARGET = 20

Solver = Callable[[Array], Array]  # from the costs of all variables to their values


class Lifted(NamedTuple):
    """Minimize vᵀ·diag(curvature)·v/2 + costs·v, with lower ≤ (v, rows·v) ≤ upper, for v = assets × (u, y)."""

    curvature: Array
    rows: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, model: Dynamics) -> "Lifted":
        risk, limits = model.curvature, model.limits
        assert isinstance(risk, RiskModel)
        assert not limits.norms
        rank = risk.root.shape[1]
        rows = np.vstack([np.pad(limits.rows, ((0, 0), (0, rank))), np.hstack([risk.root.T, -np.eye(rank)])])
        lower = np.r_[limits.lower, np.full(rank, -np.inf), limits.row_lower, np.zeros(rank)]
        upper = np.r_[limits.upper, np.full(rank, np.inf), limits.row_upper, np.zeros(rank)]
        return cls(np.r_[risk.specific, np.ones(rank)], rows, model.assets * lower, model.assets * upper)

    @property
    def normals(self) -> sparse.csr_matrix:
        return sparse.vstack([sparse.eye(len(self.curvature)), sparse.csr_matrix(self.rows)], "csr")


def _daqp(qp: Lifted, first: Array, accuracy: float) -> Solver:
    solver, sense = daqp.Model(), np.where(qp.lower == qp.upper, DAQP_EQUALITY, 0).astype(np.intc)
    upper, lower = np.minimum(qp.upper, DAQP_INFINITY), np.maximum(qp.lower, -DAQP_INFINITY)
    solver.setup(np.diag(qp.curvature), first.copy(), qp.rows.copy(), upper, lower, sense)
    solver.settings = solver.settings | {"primal_tol": accuracy / 10, "iter_limit": 10**6}

    def solve(costs: Array) -> Array:
        solver.update(f=costs)
        return np.array(solver.solve()[0])

    return solve


def _osqp(qp: Lifted, first: Array, accuracy: float) -> Solver:
    solver, options = osqp.OSQP(), {"eps_abs": accuracy, "eps_rel": 0, "max_iter": 10**5, "verbose": False}
    solver.setup(sparse.diags(qp.curvature, format="csc"), first, qp.normals.tocsc(), qp.lower, qp.upper, **options)

    def solve(costs: Array) -> Array:
        solver.update(q=costs)
        return np.array(solver.solve(raise_error=False).x)

    return solve


def _clarabel(qp: Lifted, first: Array, accuracy: float) -> Solver:
    equal, normals, settings = qp.lower == qp.upper, qp.normals, clarabel.DefaultSettings()
    above, below = (np.isfinite(side) & ~equal for side in (qp.upper, qp.lower))
    settings.verbose, settings.presolve_enable, settings.max_threads = False, False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy / 1000
    solver = clarabel.DefaultSolver(
        sparse.diags(qp.curvature, format="csc"),
        first,
        sparse.vstack([normals[equal], normals[above], -normals[below]], "csc"),
        np.r_[qp.upper[equal], qp.upper[above], -qp.lower[below]],
        [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))],
        settings,
    )

    def solve(costs: Array) -> Array:
        solver.update(q=costs)
        return np.array(solver.solve().x)

    return solve


# Each with the paths and nodes that it solves. DAQP takes seconds for one.
BASELINES = {
    "warm-started DAQP": (_daqp, np.s_[:1, :5]),
    "warm-started OSQP": (_osqp, np.s_[::4, :]),
    "Clarabel, which has no warm start": (_clarabel, np.s_[::4, :]),
}


def compare(work: Workload) -> list[Comparison]:
    """A line for each baseline, the fastest first. That one has the target."""
    model, parameters = work.model, parameters_along_paths(work).astype(float)
    qp, lines = Lifted.of(model), []
    for name, (set_up, part) in BASELINES.items():
        sample = parameters[part]
        ours = partial(model.qp.solve, sample.reshape(-1, sample.shape[2])[:, 1:])
        expected = model.assets * ours()[0].reshape(*sample.shape[:2], -1)
        costs = np.pad(-model.assets * sample @ model.linear, ((0, 0), (0, 0), (0, len(qp.curvature) - model.assets)))
        for accuracy in ACCURACIES:
            seconds, difference = _follow(set_up(qp, costs[0, 0], accuracy), costs, expected)
            if difference <= TOLERANCE:
                break
        our_seconds = best_seconds([ours], 3)[0] / expected[..., 0].size
        lines.append((seconds / our_seconds, name, our_seconds, seconds, difference))
    first = f"a QP along the paths of {work.name}, {work.steps} steps"
    return [
        Comparison("the same" if rank else first, name, own, theirs, None if rank else TARGET, difference, TOLERANCE)
        for rank, (_, name, own, theirs, difference) in enumerate(sorted(lines))
    ]


def _follow(solve: Solver, costs: Array, expected: Array) -> tuple[float, float]:
    """The mean CPU seconds of a warm solve, and the largest difference. It gives up at one that is too large."""
    seconds, difference = np.zeros(costs.shape[:2]), 0.0
    for index in np.ndindex(seconds.shape):
        began = time.process_time()
        found = solve(costs[index])
        seconds[index] = time.process_time() - began
        difference = float(np.maximum(difference, np.abs(found[: expected.shape[2]] - expected[index]).max()))
        if not difference <= TOLERANCE:
            return float(seconds[index]), difference
    return float(seconds[:, 1:].mean()), difference
