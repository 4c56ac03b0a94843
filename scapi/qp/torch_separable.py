"""The separable QP along a batch of paths, on any PyTorch device: a clip, with the interface of torch_dense.py."""

import torch
from torch import Tensor

from scapi.qp.separable import SeparableQP
from scapi.qp.torch_dense import Budget


class TorchSeparableQP:
    """It has no state to keep along a path and needs no budget, so it serves as its own sequences."""

    first_budget = Budget(0, 0, 0)

    def __init__(self, qp: SeparableQP, device: torch.device) -> None:
        tables = qp.linear, qp.lower[:, None], qp.upper[:, None]
        self._funds = len(qp.lower)
        self._tables = {
            dtype: [torch.tensor(table, dtype=dtype, device=device) for table in tables]
            for dtype in (torch.float32, torch.float64)
        }
        self.gap = torch.zeros((), dtype=torch.float64, device=device)
        self.shortfall = torch.zeros(len(self.first_budget), dtype=torch.bool, device=device)

    def bytes_per_path(self, budget: Budget) -> int:
        return 16 * self._funds

    def start(self, paths: int, budget: Budget) -> "TorchSeparableQP":
        return self

    def enlarged(self, budget: Budget, shortfall: list[bool]) -> Budget:
        return budget

    def solve(self, parameters: Tensor) -> Tensor:
        """From [1, p], (1 + parameters, paths), to the positions, (funds, paths)."""
        linear, lower, upper = self._tables[parameters.dtype]
        return (linear.T @ parameters).clamp_(lower, upper)

    def expose(self, positions: Tensor) -> Tensor:
        """linear @ u and then uᵀHu/2, (2 + parameters, paths)."""
        return torch.cat([self._tables[positions.dtype][0] @ positions, 0.5 * positions.square().sum(0, True)])
