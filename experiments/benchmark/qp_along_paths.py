"""Our active-set solver against warm-started DAQP and CVXPY, on the linear terms that guided paths meet.

DAQP is set up once, and keeps its default tolerances, which are looser than ours. It is timed in two orders: along each
path, and in the order of our own tour. Only its own solve time counts: not Python's, not the update of the linear term,
and not the first, cold solve of a sequence. Our time covers all that the path loop asks of the QP, the sorting too.
"""

import daqp
import numpy as np
import torch

from experiments.benchmark import convex
from experiments.benchmark.comparison import REPEATS, Comparison, cpu_seconds
from experiments.benchmark.workload import Workload
from scapi.arrays import Array, Array32, Indices
from scapi.numerics.compiled.jit import kernel
from scapi.numerics.compiled.simd import LANES
from scapi.numerics.qp.blocks import DenseBlock, blocks_together, open_block, solve_blocks
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths.torch_paths import run_paths, to_device

DAQP_INFINITY = 1e30
DAQP_EQUALITY = 5
DAQP_PATHS, DAQP_TOURS, CVXPY_PATHS = 256, 5, 4  # the baselines solve a sample


def compare(work: Workload, repeats: int = REPEATS) -> list[Comparison]:
    model, parameters = work.model, parameters_along_paths(work)
    ours, points = _KernelQP(work, parameters), parameters.reshape(-1, 1 + 2 * model.factors)
    our_weights, exposures = model.qp.solve(points[:, 1:].astype(float))[0], ours.exposures()
    numbers = np.arange(len(points)).reshape(parameters.shape[:2])
    samples = {"along each path": numbers[:: max(len(numbers) // DAQP_PATHS, 1)]}
    if ours.tours:
        nodes = range(0, work.steps + 1, max(work.steps // DAQP_TOURS, 1))
        samples["in the order of our tour"] = np.array([numbers[ours.order_at(node), node] for node in nodes])

    lines: list[Comparison] = []
    for order, sample in samples.items():
        runs = [(cpu_seconds(ours.solve), *daqp_solutions(model, points[sample])) for _ in range(repeats)]
        our_seconds, (weights, *_), seconds = zip(*runs, strict=True)
        errors = our_weights[sample] - weights, exposures[sample] - weights @ model.linear.T
        lines.append(
            Comparison(
                work="the same" if lines else f"a QP along the paths of `{work.name}`, {work.steps} steps",
                baseline=f"warm-started DAQP, {order}",
                our_seconds=min(our_seconds) / len(points),
                baseline_seconds=float(np.min(seconds, axis=0)[:, 1:].mean()),  # wall time, so each solve's best
                target=15,
                difference=float(np.max([np.abs(error).max() for error in errors])),
                tolerance=convex.TOLERANCE,
            )
        )
    few = numbers[:: max(len(numbers) // CVXPY_PATHS, 1)].ravel()
    solver, cvxpy_seconds, difference = convex.fastest(model, points[few] @ model.linear, our_weights[few], repeats)
    baseline, fastest = f"parametrized CVXPY, with {solver}", min(line.our_seconds for line in lines)
    return [*lines, Comparison("the same", baseline, fastest, cvxpy_seconds, 3000, difference, convex.TOLERANCE)]


def parameters_along_paths(work: Workload) -> Array32:
    """[1, x, hedge] at every node, (paths, nodes, 1 + 2 factors), with the two paths of a pair side by side."""
    recorder = _Recorder(work.model)
    run_paths(to_device(work.schedule, torch.device("cpu")), recorder, *work.tensors())
    nodes, terms, paths = np.shape(recorder.seen)
    return np.reshape(recorder.seen, (nodes, terms, 2, -1)).transpose(3, 2, 0, 1).reshape(paths, nodes, terms)


def daqp_solutions(model: Dynamics, parameters: Array32) -> tuple[Array, Array]:
    """Weights (sequences, solves, assets), and the seconds that DAQP reports for each solve."""
    limits, solver = model.limits, daqp.Model()
    lower = np.maximum(np.r_[limits.lower, limits.row_lower], -DAQP_INFINITY)
    upper = np.minimum(np.r_[limits.upper, limits.row_upper], DAQP_INFINITY)
    sense = np.where(lower == upper, DAQP_EQUALITY, 0).astype(np.intc)
    solver.setup(np.array(model.curvature), -model.premium, limits.rows.copy(), upper, lower, sense)
    costs = -(parameters @ model.linear)
    weights, seconds = np.empty_like(costs), np.empty(costs.shape[:2])
    for index in np.ndindex(seconds.shape):
        solver.update(f=costs[index])
        weights[index], _, _, report = solver.solve()
        seconds[index] = report["solve_time"]
    return weights, seconds


class _Recorder:
    """Stands in for the QP of the PyTorch path loop, and keeps what it is asked."""

    def __init__(self, model: Dynamics) -> None:
        self.model = model
        self.seen: list[Array32] = []

    def solve(self, parameters: torch.Tensor) -> torch.Tensor:
        self.seen.append(parameters.numpy())
        return torch.tensor(self.model.qp.solve(self.seen[-1][1:].T.astype(float))[0].T)

    def expose(self, positions: torch.Tensor) -> torch.Tensor:
        weights = positions.numpy().T
        risk = 0.5 * np.sum(weights @ self.model.curvature * weights, axis=1)
        return torch.tensor(np.vstack([self.model.linear @ weights.T, risk]))


class _KernelQP:
    """The QP's part of the CPU kernel, on parameters that are already known."""

    def __init__(self, work: Workload, parameters: Array32) -> None:
        (paths, nodes, terms), qp = parameters.shape, open_block(work.model.qp, work.model.factors)
        assert isinstance(qp, DenseBlock)
        together = blocks_together(qp, paths // LANES, work.schedule.volatility[0])
        self._qp, self.tours = qp, together > 1
        self._blocks = parameters.reshape(-1, together, LANES, nodes, terms).transpose(0, 3, 1, 4, 2).copy()
        self._exposures = np.zeros((len(self._blocks), nodes, together, terms + 1, LANES), np.float32)

    def solve(self) -> None:
        _solve_all(self._qp, self._blocks, self._exposures)

    def exposures(self) -> Array32:
        """linear @ u, (paths × nodes, terms)."""
        self.solve()
        return self._exposures[:, :, :, :-1].transpose(0, 2, 4, 1, 3).reshape(-1, self._blocks.shape[3])

    def order_at(self, node: int) -> Indices:
        """The order in which the first tour visits its paths at this node."""
        _solve_all(self._qp, self._blocks[:1, [node]].copy(), self._exposures[:1, [node]].copy())
        return self._qp.tour.order[: self._blocks.shape[2] * LANES].copy()


@kernel
def _solve_all(qp: DenseBlock, parameters: Array32, exposures: Array32) -> None:
    for group in range(len(parameters)):
        for node in range(parameters.shape[1]):
            solve_blocks(qp, parameters[group, node], exposures[group, node], node == 0)
