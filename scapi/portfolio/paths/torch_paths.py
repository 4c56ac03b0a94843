"""The policy's part of the PyTorch back end: from the states of the paths to their exposures.

The PyTorch back end: the recursion of schedule.py on any device, in float32 with float64 sums.

Tensors are (rows, paths). On an accelerator nothing returns to the host until a chunk of paths reaches the horizon.
"""

from types import SimpleNamespace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from scapi.arrays import Array, Array32
from scapi.numerics.qp.dense import DenseQP
from scapi.numerics.qp.tensors import RoundBudget, TorchDenseQP, TorchSeparableQP
from scapi.numerics.torch_settings import one_thread, path_precision
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths.schedule import BlendTerms, Greedy, PathSums, Schedule

CPU_CHUNK_BYTES = 2**27
ACCELERATOR_CHUNK_BYTES = 2**30
HISTORY_PER_NORMAL = 24  # numbers that a path keeps until its sums are taken, roughly


class Sequences(Protocol):
    """One sequence of QPs for each path."""

    def solve(self, parameters: Tensor) -> Tensor:
        """From [1, x, hedge], (1 + 2 factors, paths), to positions, (funds, paths), which are linear in the weights."""

    def expose(self, positions: Tensor) -> Tensor:
        """uᵀμ(0), Bᵀu, Cᵀu and γuᵀΣu/2, (2 + 2 factors, paths)."""


def hold(policy: SimpleNamespace, qp: Sequences, node: int, ones: Tensor, x: Tensor, guide: Tensor) -> Tensor:
    """policy: the tables of a `Greedy` or of `Terms`."""
    if hasattr(policy, "hedging"):
        return qp.expose(qp.solve(torch.cat([ones, x, policy.hedging * guide]))).to(x.dtype)
    y = _observe(policy, x)
    seen, activation, positions = torch.cat([ones, y]), y[:0], x.new_zeros(())
    for term, (share, units) in enumerate(zip(policy.shares, policy.units, strict=True)):
        if policy.new_units[term]:
            arguments = torch.addmm(policy.offsets[term, :units, None], policy.slopes[term, :units], y)
            activation = (torch.tanh, torch.square, torch.abs)[policy.shape](arguments)
        hedge = torch.addmm(
            policy.affine[node, term] @ seen, policy.loadings[node, term, :, :units], activation[:units]
        )
        positions = positions + share * qp.solve(torch.cat([ones, x, hedge]))
    return qp.expose(positions).to(x.dtype)


def _observe(policy: SimpleNamespace, x: Tensor) -> Tensor:
    """This back end's copy of `View`."""
    x = x.clamp(policy.lower[:, None], policy.upper[:, None])
    stretched = torch.sinh(policy.warp * x) / policy.warp if policy.warp else x
    return stretched + policy.coupling * x.roll(1, 0).tanh() if policy.coupling else stretched


class TorchBackend:
    """`watch` lets the QP stop as soon as every path is solved; by default only the CPU does."""

    def __init__(self, model: Dynamics, device: str, *, watch: bool | None = None) -> None:
        self.model, self.device = model, torch.device(device)
        on_cpu = self.device.type == "cpu"
        self.chunk_bytes = CPU_CHUNK_BYTES if on_cpu else ACCELERATOR_CHUNK_BYTES
        self.qp: TorchDenseQP | TorchSeparableQP = (
            TorchDenseQP(model.qp, self.device, watch=on_cpu if watch is None else watch)
            if isinstance(model.qp, DenseQP)
            else TorchSeparableQP(model.qp, self.device)
        )
        self.budget = self.qp.first_budget  # kept between calls, to spare them the reruns

    def simulate(self, schedule: Schedule, starts: Array, noise: Array32, record: bool = False) -> PathSums:
        pairs, factors = starts.shape
        sums, gap, first = np.empty((pairs, 2, 2 + 2 * factors)), 0.0, 0
        states = np.empty((pairs, 2, len(schedule.step) * record, factors), np.float32)
        units = len(schedule.offsets) + (
            schedule.policy.offsets.shape[1] if isinstance(schedule.policy, BlendTerms) else 0
        )
        with one_thread(), torch.inference_mode():
            tables = to_device(schedule, self.device)
            while first < pairs:
                budget = self.budget
                path_bytes = self.qp.bytes_per_path(budget) + 32 * units + HISTORY_PER_NORMAL * noise[0].nbytes
                chunk = slice(first, min(first + max(1, self.chunk_bytes // (2 * path_bytes)), pairs))
                sequences = self.qp.start(2 * (chunk.stop - first), budget)
                x, normals = (torch.tensor(part[chunk]).to(tables.slopes) for part in (starts, noise))
                visited: list[Tensor] | None = [] if record else None
                totals = run_paths(tables, sequences, x, normals, visited)
                larger = self.qp.enlarged(budget, sequences.shortfall.tolist())
                if larger != budget:
                    self.budget = RoundBudget._make(map(max, larger, self.budget))
                    continue
                sums[chunk] = totals.cpu().numpy().reshape(2 + 2 * factors, 2, -1).T
                if visited:
                    states[chunk] = torch.stack(visited).unflatten(2, (2, -1)).permute(3, 2, 0, 1).cpu().numpy()
                gap, first = float(np.maximum(gap, sequences.gap.item())), chunk.stop
        return PathSums.of(sums, gap, states)


def to_device(schedule: Schedule | Greedy | BlendTerms, device: torch.device) -> SimpleNamespace:
    """The schedule with tensors for arrays. What is one number a node or a term stays on the host, as a list."""
    tables, dtype = schedule._asdict(), path_precision()
    if isinstance(schedule, Schedule):
        by_node = np.array([schedule.weight, schedule.step, schedule.affine_trace])
        tables |= {"by_node": by_node[:, :, None, None], "one": np.ones(())}
    for name, table in tables.items():
        if name in ("affine_trace", "weight", "step", "correction", "shares", "units", "new_units"):
            tables[name] = table.tolist()
        elif name == "policy":
            tables[name] = to_device(table, device)
        elif isinstance(table, np.ndarray):
            tables[name] = torch.tensor(table, dtype=dtype).to(device)
    return SimpleNamespace(**tables)


def run_paths(
    tables: SimpleNamespace, qp: Sequences, starts: Tensor, noise: Tensor, states: list[Tensor] | None = None
) -> Tensor:
    """Growth, adjoint, control and variance, (2 + 2 factors, 2 pairs): the paths with +noise, then those with −noise.

    The state at each node is appended to `states`.
    """
    factors = noise.shape[2]
    half = tables.volatility @ pad(noise.permute(1, 2, 0), (0, 0, 0, 0, 0, 1))  # the last node has no step
    pushes = torch.cat([half, -half], 2)
    mean_pushes = torch.lerp(pushes, pushes.roll(1, 0), tables.lag)
    moves, tilt = tables.half_decay @ pushes, 0.0 if tables.physical else tables.chi
    x = previous_drift = starts.T.repeat(1, 2)
    ones, visited = torch.ones_like(x[:1]), []
    for node, step in enumerate(tables.step):
        field, field_change, trace = _evaluate_field(tables, node, x, mean_pushes[node])
        exposures = hold(tables.policy, qp, node, ones, x, field)
        visited.append((x, field, field_change, trace, exposures))
        drift = torch.addmm(exposures[1 + factors : -1], tables.guide_covariance, field, beta=tilt, alpha=tilt)
        if node:
            x = torch.addmm(x, tables.half_decay[node - 1], drift - previous_drift, alpha=tables.correction[node - 1])
        x = torch.addmm(moves[node], tables.decay[node], x).addmm_(tables.half_decay[node], drift, alpha=step).add_(x)
        previous_drift = drift
    if states is not None:
        states += [x for x, *_ in visited]
    return _sums(tables, pushes, mean_pushes, *map(torch.stack, zip(*visited, strict=True)))


def _evaluate_field(tables: SimpleNamespace, node: int, x: Tensor, mean_push: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """G, and the tanh units' parts of ∇G·v less its mean and of tr(∇G·P)."""
    loadings = tables.loadings[node]
    activation = torch.addmm(tables.offsets[:, None], tables.slopes, x).tanh_()
    field = torch.addmm(tables.intercept[node, :, None], tables.gradient[node], x).addmm_(loadings, activation)
    change = (tables.slopes @ mean_push).addcmul_(activation, tables.unit_spread[node, :, None], value=2)
    slope = torch.addcmul(tables.one, activation, activation, value=-1, out=activation)
    return field, loadings @ change.mul_(slope), tables.unit_trace[node, None] @ slope


def _sums(tables: SimpleNamespace, push: Tensor, mean_push: Tensor, *visited: Tensor) -> Tensor:
    """No step needs them, so they are taken for all nodes at once. Tensors are (nodes, rows, paths)."""
    x, field, field_change, trace, exposures = visited
    mean_return, timing, hedge, risk = exposures.split([1, x.shape[1], x.shape[1], 1], 1)
    weight, step, affine_trace = tables.by_node
    guide = tables.guide_covariance @ field
    rate = tables.risk_free + mean_return - risk + (x * timing - (0.5 * tables.chi) * field * guide).sum(1, True)
    growth = weight * rate + tables.guiding * (affine_trace + trace - (field * mean_push).sum(1, True))
    variance = torch.zeros_like(growth)
    if tables.physical:
        beta, variance = tables.factor_precision @ hedge, risk * (2 / (1 - tables.chi))
        growth += (beta * push).sum(1, True) - (0.5 * tables.chi) * step * variance
        variance = step * (variance - (beta * hedge).sum(1, True))
    adjoint = weight * (tables.tangent_t @ (timing - tables.feedback_t @ field))
    control = tables.tangent_t @ (field_change + tables.gradient @ mean_push)
    return torch.cat([growth, adjoint, control, variance], 1).sum(0, dtype=torch.float64)
