"""The PyTorch back end: the recursion of schedule.py on any device, in float32 with float64 sums.

Tensors are (rows, paths). On an accelerator nothing returns to the host until a chunk of paths reaches the horizon.
"""

from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from scapi.adjoints.backend import PathSums
from scapi.adjoints.model import Model
from scapi.adjoints.schedule import Schedule
from scapi.adjoints.terms import Greedy, Terms
from scapi.adjoints.torch_policy import Sequences, hold
from scapi.adjoints.torch_settings import one_thread, path_precision
from scapi.arrays import Array, Array32
from scapi.qp import DenseQP
from scapi.qp.torch_dense import Budget, TorchDenseQP
from scapi.qp.torch_separable import TorchSeparableQP

CPU_CHUNK_BYTES = 2**27
ACCELERATOR_CHUNK_BYTES = 2**30


class TorchBackend:
    """`watch` lets the QP stop as soon as every path is solved; by default only the CPU does."""

    def __init__(self, model: Model, device: str, *, watch: bool | None = None) -> None:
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
        units = len(schedule.offsets) + (schedule.policy.offsets.shape[1] if isinstance(schedule.policy, Terms) else 0)
        with one_thread(), torch.inference_mode():
            tables = to_device(schedule, self.device)
            while first < pairs:
                budget = self.budget
                path_bytes = self.qp.bytes_per_path(budget) + 32 * units + 2 * noise[0].nbytes
                chunk = slice(first, min(first + max(1, self.chunk_bytes // (2 * path_bytes)), pairs))
                sequences = self.qp.start(2 * (chunk.stop - first), budget)
                x, normals = (torch.tensor(part[chunk]).to(tables.slopes) for part in (starts, noise))
                visited: list[Tensor] | None = [] if record else None
                totals = run_paths(tables, sequences, x, normals, visited)
                larger = self.qp.enlarged(budget, sequences.shortfall.tolist())
                if larger != budget:
                    self.budget = Budget._make(map(max, larger, self.budget))
                    continue
                sums[chunk] = totals.cpu().numpy().reshape(2 + 2 * factors, 2, -1).T
                if visited:
                    states[chunk] = torch.stack(visited).unflatten(2, (2, -1)).permute(3, 2, 0, 1).cpu().numpy()
                gap, first = float(np.maximum(gap, sequences.gap.item())), chunk.stop
        return PathSums.of(sums, gap, states)


def to_device(schedule: Schedule | Greedy | Terms, device: torch.device) -> SimpleNamespace:
    """The schedule with tensors for arrays. What is one number a node or a term stays on the host, as a list."""
    tables, dtype = schedule._asdict(), path_precision()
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
    _, steps, factors = noise.shape
    x = starts.T.repeat(1, 2)
    ones, push, previous_drift = torch.ones_like(x[:1]), torch.zeros_like(x), torch.zeros_like(x)
    sums = x.new_zeros((2 + 2 * factors, x.shape[1]), dtype=torch.float64)
    for node, (step, weight) in enumerate(zip(tables.step, tables.weight, strict=True)):
        if states is not None:
            states.append(x)
        half = tables.volatility[node] @ noise[:, min(node, steps - 1)].T  # the last node's volatility is 0
        previous_push, push = push, torch.cat([half, -half], 1)
        mean_push = torch.lerp(push, previous_push, tables.lag)
        field, field_change, trace = _evaluate_field(tables, node, x, mean_push)
        exposures = hold(tables.policy, qp, node, ones, x, field)
        mean_return, timing, hedge, risk = exposures.split([1, factors, factors, 1])

        guide = tables.guide_covariance @ field
        rate = tables.risk_free + mean_return - risk + (x * timing - (0.5 * tables.chi) * field * guide).sum(0)
        growth = torch.add(weight * rate, trace - (field * mean_push).sum(0), alpha=tables.guiding)
        tangent_t, source = tables.tangent_t[node], timing - tables.feedback_t[node] @ field
        sums[:-1] += torch.cat([growth, weight * (tangent_t @ source), tangent_t @ field_change])

        drift = (0.0 if tables.physical else tables.chi) * (hedge + guide)
        if tables.physical:
            beta, variance = tables.factor_precision @ hedge, risk[0] * (2 / (1 - tables.chi))
            sums[0] += (beta * push).sum(0) - (0.5 * tables.chi * step) * variance
            sums[-1] += step * (variance - (beta * hedge).sum(0))
        if node:
            x = torch.addmm(x, tables.half_decay[node - 1], drift - previous_drift, alpha=tables.correction[node - 1])
        x = x + torch.addmm(tables.decay[node] @ x, tables.half_decay[node], push + step * drift)
        previous_drift = drift
    return sums


def _evaluate_field(tables: SimpleNamespace, node: int, x: Tensor, mean_push: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """G, ∇G·v less its mean, and tr(∇G·P)."""
    gradient, loadings = tables.gradient[node], tables.loadings[node]
    activation = torch.addmm(tables.offsets[:, None], tables.slopes, x).tanh_()
    field = torch.addmm(tables.intercept[node, :, None], gradient, x).addmm_(loadings, activation)
    change = (tables.slopes @ mean_push).addcmul_(activation, tables.unit_spread[node, :, None], value=2)
    slope = torch.addcmul(x.new_ones(()), activation, activation, value=-1, out=activation)
    trace = tables.unit_trace[node, None] @ slope + tables.affine_trace[node]
    return field, (gradient @ mean_push).addmm_(loadings, change.mul_(slope)), trace
