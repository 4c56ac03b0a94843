"""Our active-set solver against warm-started DAQP and CVXPY, on the linear terms that guided paths meet.

DAQP is set up once, follows one path at a time and keeps its default tolerances, which are looser than ours. Only its
own solve time counts: not Python's, not the update of the linear term, and not a path's first, cold solve. Our time
covers everything that the path loop asks of the QP, cold solves included.
"""

from dataclasses import replace
from functools import partial

import daqp
import numpy as np
import torch

from experiments.benchmark import convex
from experiments.benchmark.comparison import REPEATS, Comparison, cpu_seconds
from experiments.benchmark.workload import Workload
from scapi.adjoints.model import Model
from scapi.adjoints.torch_paths import run_paths, to_device
from scapi.arrays import Array, Array32
from scapi.compiled.jit import kernel
from scapi.compiled.simd import LANES
from scapi.qp.blocks import DenseBlock, SeparableBlock, open_block, solve_block

DAQP_INFINITY = 1e30
DAQP_EQUALITY = 5
CVXPY_PATHS = 4


def compare(work: Workload, repeats: int = REPEATS) -> list[Comparison]:
    model, parameters = work.model, parameters_along_paths(work)
    paths, nodes, terms = parameters.shape
    blocks = np.ascontiguousarray(parameters.reshape(-1, LANES, nodes, terms).transpose(0, 2, 3, 1))
    exposures = np.zeros((len(blocks), nodes, terms + 1, LANES), np.float32)
    ours = partial(_solve_blocks, open_block(model.qp), blocks, exposures)
    ours()
    our_seconds, daqp_seconds = np.inf, np.full((paths, nodes), np.inf)
    for _ in range(repeats):
        our_seconds = min(our_seconds, cpu_seconds(ours))
        weights, seconds = daqp_solutions(model, parameters)
        daqp_seconds = np.minimum(daqp_seconds, seconds)  # its clock is the wall's, so each solve takes its own best

    our_weights = model.qp.solve(parameters.reshape(-1, terms)[:, 1:].astype(float))[0].reshape(weights.shape)
    timed = exposures[:, :, :terms].transpose(0, 3, 1, 2).reshape(parameters.shape)
    against_daqp = Comparison(
        work=f"a QP along the paths of `{work.name}`, {work.steps} steps",
        baseline="warm-started DAQP, its own solve time alone",
        our_seconds=our_seconds / (paths * nodes),
        baseline_seconds=float(daqp_seconds[:, 1:].mean()),
        target=15,
        difference=float(np.max([np.abs(our_weights - weights).max(), np.abs(timed - weights @ model.linear.T).max()])),
        tolerance=convex.TOLERANCE,
    )
    few = slice(None, None, max(paths // CVXPY_PATHS, 1))
    returns, expected = (
        part.reshape(-1, weights.shape[2]) for part in (parameters[few] @ model.linear, our_weights[few])
    )
    solver, cvxpy_seconds, difference = convex.fastest(model, returns, expected, repeats)
    baseline = f"parametrized CVXPY, with {solver}"
    return [
        against_daqp,
        replace(
            against_daqp,
            work="the same",
            baseline=baseline,
            baseline_seconds=cvxpy_seconds,
            target=3000,
            difference=difference,
        ),
    ]


def parameters_along_paths(work: Workload) -> Array32:
    """[1, x, hedge] at every node, (paths, nodes, 1 + 2 factors), with the two paths of a pair side by side."""
    recorder = _Recorder(work.model)
    starts, noise = (torch.tensor(part, dtype=torch.float32) for part in (work.starts, work.noise))
    run_paths(to_device(work.schedule, torch.device("cpu")), recorder, starts, noise)
    nodes, terms, paths = np.shape(recorder.seen)
    return np.reshape(recorder.seen, (nodes, terms, 2, -1)).transpose(3, 2, 0, 1).reshape(paths, nodes, terms)


def daqp_solutions(model: Model, parameters: Array32) -> tuple[Array, Array]:
    """Weights (paths, nodes, assets), and the seconds that DAQP reports for each solve, (paths, nodes)."""
    limits, solver = model.limits, daqp.Model()
    lower = np.maximum(np.r_[limits.lower, limits.row_lower], -DAQP_INFINITY)
    upper = np.minimum(np.r_[limits.upper, limits.row_upper], DAQP_INFINITY)
    sense = np.where(lower == upper, DAQP_EQUALITY, 0).astype(np.intc)
    solver.setup(model.curvature.copy(), -model.linear[0], limits.rows.copy(), upper, lower, sense)
    costs = -(parameters @ model.linear)
    weights, seconds = np.empty_like(costs), np.empty(costs.shape[:2])
    for index in np.ndindex(seconds.shape):
        solver.update(f=costs[index])
        weights[index], _, _, report = solver.solve()
        seconds[index] = report["solve_time"]
    return weights, seconds


class _Recorder:
    """Stands in for the QP of the PyTorch path loop, and keeps what it is asked."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.seen: list[Array32] = []

    def solve(self, parameters: torch.Tensor) -> torch.Tensor:
        self.seen.append(parameters.numpy())
        return torch.tensor(self.model.qp.solve(self.seen[-1][1:].T.astype(float))[0].T)

    def expose(self, positions: torch.Tensor) -> torch.Tensor:
        weights = positions.numpy().T
        risk = 0.5 * np.sum(weights @ self.model.curvature * weights, axis=1)
        return torch.tensor(np.vstack([self.model.linear @ weights.T, risk]))


@kernel
def _solve_blocks(qp: DenseBlock | SeparableBlock, parameters: Array32, exposures: Array32) -> None:
    for block in range(len(parameters)):
        for node in range(parameters.shape[1]):
            solve_block(qp, parameters[block, node], exposures[block, node], node == 0)
