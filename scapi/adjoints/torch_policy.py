"""The policy's part of the PyTorch back end: from the states of the paths to their exposures."""

from types import SimpleNamespace
from typing import Protocol

import torch
from torch import Tensor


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
