"""Our solvers behind one signature: parameters (steps, paths, 3) in; weights or exposures, and the KKT gap, out."""

import numpy as np
import torch

from scapi.numerics.compiled.jit import kernel
from scapi.numerics.compiled.simd import LANES, aligned_zeros
from scapi.numerics.qp import build_qp
from scapi.numerics.qp.blocks import open_block, solve_blocks
from scapi.numerics.qp.dense import DenseQP
from scapi.numerics.qp.tensors import TorchDenseQP, TorchSeparableQP

CPU = torch.device("cpu")


def numba_weights(instance, parameters):
    qp = build_qp(instance.curvature, instance.linear, instance.limits)
    weights, gaps = zip(*(qp.solve(path) for path in parameters.swapaxes(0, 1)), strict=True)
    return np.stack(weights, axis=1), np.max(gaps)


def torch_weights(instance, parameters, *, watch=True, **budget):
    dense = DenseQP(instance.curvature, instance.linear, instance.limits)
    qp = TorchDenseQP(dense, CPU, watch=watch)
    sequences = qp.start(parameters.shape[1], qp.first_budget._replace(width=qp.slots, **budget))
    weights = []
    with torch.inference_mode():
        for block in _with_ones(parameters):
            sequences.solve(torch.tensor(block))
            weights.append(sequences.levels.numpy() * dense.unit)
    return np.array(weights), sequences.gap.item()


def block_exposures(workspace, parameters):
    """parameters: (steps, paths, 3) -> (steps, 5, paths), as the CPU kernel gets them. Several blocks make a tour."""
    rows = _with_ones(parameters)
    blocks = np.array(rows.reshape(*rows.shape[:2], -1, LANES).swapaxes(1, 2), np.float32, order="C")
    exposures = aligned_zeros((*blocks.shape[:2], rows.shape[1] + 1, LANES), np.float32)
    gap = _solve_blocks(workspace, blocks, exposures)
    return exposures.swapaxes(1, 2).reshape(len(rows), rows.shape[1] + 1, -1), gap


def numba_exposures(qp, parameters):
    return block_exposures(open_block(qp, 3), parameters)


def torch_exposures(qp, parameters):
    batched = TorchDenseQP(qp, CPU, watch=True) if isinstance(qp, DenseQP) else TorchSeparableQP(qp, CPU)
    sequences = batched.start(parameters.shape[1], batched.first_budget)
    blocks = torch.tensor(_with_ones(parameters), dtype=torch.float32)
    return np.array(
        [sequences.expose(sequences.solve(block)).float().numpy() for block in blocks]
    ), sequences.gap.item()


def _with_ones(parameters):
    return np.insert(parameters, 0, 1.0, axis=2).swapaxes(1, 2)


@kernel
def _solve_blocks(workspace, parameters, exposures):
    gap = 0.0
    for step in range(len(parameters)):
        gap = max(gap, solve_blocks(workspace, parameters[step], exposures[step], step == 0))
    return gap
