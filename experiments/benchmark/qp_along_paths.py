"""Our active-set solver against warm-started DAQP and CVXPY, on the linear terms that guided paths meet.

DAQP is set up once, and keeps its default tolerances, which are looser than ours. It is timed in two orders: along each
path, and in the order of our own tour. Only its own solve time counts: not Python's, not the update of the linear term,
and not the first, cold solve of a sequence. Our time covers all that the path loop asks of the QP, the sorting too.
"""

from functools import partial

import daqp
import numpy as np
import torch

from experiments.benchmark import convex
from experiments.benchmark.comparison import REPEATS, Comparison, cpu_seconds
from experiments.benchmark.workload import Workload
from scapi.adjoints.model import Model
from scapi.adjoints.torch_paths import run_paths, to_device
from scapi.arrays import Array, Array32, Indices
from scapi.compiled.jit import kernel
from scapi.compiled.simd import LANES
from scapi.qp.blocks import DenseBlock, blocks_together, open_block, solve_blocks

DAQP_INFINITY = 1e30
DAQP_EQUALITY = 5
DAQP_PATHS, DAQP_TOURS, CVXPY_PATHS = 256, 5, 4  # the baselines solve a sample


def compare(work: Workload, repeats: int = REPEATS) -> list[Comparison]:
    model, parameters = work.model, parameters_along_paths(work)
    paths, nodes, terms = parameters.shape
    qp = open_block(model.qp, model.factors)
    assert isinstance(qp, DenseBlock)
    together = blocks_together(qp, paths // LANES, work.schedule.volatility[0])
    blocks = np.ascontiguousarray(parameters.reshape(-1, together, LANES, nodes, terms).transpose(0, 3, 1, 4, 2))
    exposures = np.zeros((len(blocks), nodes, together, terms + 1, LANES), np.float32)
    ours = partial(_solve_all, qp, blocks, exposures)
    ours()
    timed = exposures[:, :, :, :terms].transpose(0, 2, 4, 1, 3).reshape(-1, terms)

    numbers = np.arange(paths * nodes).reshape(paths, nodes)
    samples = {"along each path": numbers[:: max(paths // DAQP_PATHS, 1)]}
    if together > 1:
        tours = range(0, nodes, max(nodes // DAQP_TOURS, 1))
        samples["in the order of our tour"] = np.array([numbers[_tour(qp, blocks[0, node]), node] for node in tours])
    points = parameters.reshape(-1, terms)
    lines: list[Comparison] = []
    our_weights = model.qp.solve(points[:, 1:].astype(float))[0]
    our_seconds, daqp_seconds = np.inf, {order: np.full(sample.shape, np.inf) for order, sample in samples.items()}
    differences = {}
    for _ in range(repeats):
        our_seconds = min(our_seconds, cpu_seconds(ours) / len(points))
        for order, sample in samples.items():
            weights, seconds = daqp_solutions(model, points[sample])
            np.minimum(daqp_seconds[order], seconds, out=daqp_seconds[order])  # its clock is the wall's
            errors = our_weights[sample] - weights, timed[sample] - weights @ model.linear.T
            differences[order] = float(np.max([np.abs(error).max() for error in errors]))

    def line(baseline: str, seconds: float, target: float, difference: float) -> Comparison:
        name = "the same" if lines else f"a QP along the paths of `{work.name}`, {work.steps} steps"
        return Comparison(name, baseline, our_seconds, seconds, target, difference, convex.TOLERANCE)

    for order, seconds in daqp_seconds.items():
        lines.append(line(f"warm-started DAQP, {order}", float(seconds[:, 1:].mean()), 15, differences[order]))
    few = numbers[:: max(paths // CVXPY_PATHS, 1)].ravel()
    solver, cvxpy_seconds, difference = convex.fastest(model, points[few] @ model.linear, our_weights[few], repeats)
    return [*lines, line(f"parametrized CVXPY, with {solver}", cvxpy_seconds, 3000, difference)]


def parameters_along_paths(work: Workload) -> Array32:
    """[1, x, hedge] at every node, (paths, nodes, 1 + 2 factors), with the two paths of a pair side by side."""
    recorder = _Recorder(work.model)
    starts, noise = (torch.tensor(part, dtype=torch.float32) for part in (work.starts, work.noise))
    run_paths(to_device(work.schedule, torch.device("cpu")), recorder, starts, noise)
    nodes, terms, paths = np.shape(recorder.seen)
    return np.reshape(recorder.seen, (nodes, terms, 2, -1)).transpose(3, 2, 0, 1).reshape(paths, nodes, terms)


def daqp_solutions(model: Model, parameters: Array32) -> tuple[Array, Array]:
    """Weights (sequences, solves, assets), and the seconds that DAQP reports for each solve."""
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


def _tour(qp: DenseBlock, blocks: Array32) -> Indices:
    """The order in which our solver takes the paths of these blocks."""
    count, terms, _ = blocks.shape
    _solve_all(qp, blocks[None, None], np.zeros((1, 1, count, terms + 1, LANES), np.float32))
    return qp.tour.order[: count * LANES].copy()


@kernel
def _solve_all(qp: DenseBlock, parameters: Array32, exposures: Array32) -> None:
    for group in range(len(parameters)):
        for node in range(parameters.shape[1]):
            solve_blocks(qp, parameters[group, node], exposures[group, node], node == 0)
