"""The PyTorch back end: the recursion of schedule.py on any device, in float32 with float64 sums.

Tensors are (rows, paths). On an accelerator nothing returns to the host until a chunk of paths reaches the horizon.
"""

from types import SimpleNamespace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from scapi.adjoints.backend import PathSums
from scapi.adjoints.model import Model
from scapi.adjoints.schedule import Schedule
from scapi.adjoints.torch_settings import one_thread, path_precision
from scapi.arrays import Array, Array32
from scapi.qp import DenseQP
from scapi.qp.torch_dense import Budget, TorchDenseQP
from scapi.qp.torch_separable import TorchSeparableQP

CPU_CHUNK_BYTES = 2**27
ACCELERATOR_CHUNK_BYTES = 2**30


class Sequences(Protocol):
    """One sequence of QPs for each path."""

    def solve(self, parameters: Tensor) -> Tensor:
        """From [1, x, hedge], (1 + 2 factors, paths), to uᵀμ(0), Bᵀu, Cᵀu and γuᵀΣu/2, (2 + 2 factors, paths)."""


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

    def simulate(self, schedule: Schedule, starts: Array, noise: Array32) -> PathSums:
        pairs, factors = starts.shape
        sums, gap, first = np.empty((pairs, 2, 1 + 2 * factors)), 0.0, 0
        with one_thread(), torch.inference_mode():
            tables = to_device(schedule, self.device)
            while first < pairs:
                budget = self.budget
                path_bytes = self.qp.bytes_per_path(budget) + 32 * len(schedule.offsets) + 2 * noise[0].nbytes
                chunk = slice(first, min(first + max(1, self.chunk_bytes // (2 * path_bytes)), pairs))
                sequences = self.qp.start(2 * (chunk.stop - first), budget)
                inputs = (torch.tensor(part[chunk]).to(tables.slopes) for part in (starts, noise))
                totals = run_paths(tables, sequences, *inputs)
                larger = self.qp.enlarged(budget, sequences.shortfall.tolist())
                if larger != budget:
                    self.budget = Budget._make(map(max, larger, self.budget))
                    continue
                sums[chunk] = totals.cpu().numpy().reshape(1 + 2 * factors, 2, -1).T
                gap, first = float(np.maximum(gap, sequences.gap.item())), chunk.stop
        return PathSums(sums[..., 0], sums[..., 1 : 1 + factors], sums[..., 1 + factors :], gap)


def to_device(schedule: Schedule, device: torch.device) -> SimpleNamespace:
    """The schedule with tensors for arrays. What is one number a node stays on the host, as a list."""
    tables, dtype = schedule._asdict(), path_precision()
    for name, table in tables.items():
        if name in ("affine_trace", "weight", "step"):
            tables[name] = table.tolist()
        elif isinstance(table, np.ndarray):
            tables[name] = torch.tensor(table, dtype=dtype).to(device)
    return SimpleNamespace(**tables)


def run_paths(tables: SimpleNamespace, qp: Sequences, starts: Tensor, noise: Tensor) -> Tensor:
    """Growth, adjoint and control, (1 + 2 factors, 2 pairs): the paths with +noise, then those with −noise."""
    _, steps, factors = noise.shape
    x = starts.T.repeat(1, 2)
    ones, push, previous_drift = torch.ones_like(x[:1]), torch.zeros_like(x), torch.zeros_like(x)
    sums = x.new_zeros((1 + 2 * factors, x.shape[1]), dtype=torch.float64)
    for node, (step, weight) in enumerate(zip(tables.step, tables.weight, strict=True)):
        half = tables.volatility[node] @ noise[:, min(node, steps - 1)].T  # the last node's volatility is 0
        previous_push, push = push, torch.cat([half, -half], 1)
        mean_push = 0.5 * (previous_push + push)
        field, field_change, trace = _evaluate_field(tables, node, x, mean_push)
        exposures = qp.solve(torch.cat([ones, x, tables.hedging * field]))
        mean_return, timing, hedge, risk = exposures.split([1, factors, factors, 1])

        guide = tables.factor_covariance @ field
        rate = tables.risk_free + mean_return - risk + (x * timing - (0.5 * tables.chi) * field * guide).sum(0)
        growth = weight * rate + trace - (field * mean_push).sum(0)
        tangent_t, source = tables.tangent_t[node], timing - tables.feedback_t[node] @ field
        sums += torch.cat([growth, weight * (tangent_t @ source), tangent_t @ field_change])

        drift = tables.chi * (hedge + guide)
        if node:
            x = torch.addmm(x, tables.half_decay[node - 1], drift - previous_drift, alpha=tables.step[node - 1] / 2)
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
