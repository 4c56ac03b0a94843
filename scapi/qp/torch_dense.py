"""The dense QP along a batch of paths, on any PyTorch device."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from scapi.arrays import Indices
from scapi.qp.dense import DenseQP
from scapi.qp.layout import CYCLING, GIVE_UP, LEVEL, RELEASABLE, SIDE
from scapi.qp.torch_pivots import DEPENDENT, Batch, Tables, advance, pivot

ILL_CONDITIONED = 1e6  # past this, rank-one updates lose too many digits, and every round inverts afresh
REFRESH = 32  # rounds of one solve between fresh inverses otherwise
WORTH_COPYING = 0.7  # the unfinished share of a batch below which it pays to leave the finished paths behind
SPARE_PLACES = 4


class Budget(NamedTuple):
    """What is fixed before the time loop, so that nothing inside it has to look at the data."""

    cold_rounds: int  # at the first node
    warm_rounds: int  # at each later node
    width: int  # places in a basis


class TorchDenseQP:
    """With `watch` the host looks at the paths after every round: free on the CPU, but a stall on an accelerator."""

    def __init__(self, qp: DenseQP, device: torch.device, *, watch: bool) -> None:
        program, assets = qp.program, len(qp.unit)
        used = np.r_[:assets, program.first_row : program.last_row]
        matrix = np.pad(program.matrix[np.ix_(used, used)], (0, 1))
        idle = [[-np.inf], [np.inf], [0.0], [1.0]]
        tables = matrix, matrix[:, assets:-1], program.linear[:, :assets], *np.hstack([program.limits[:, used], idle])
        parts = (torch.tensor(table).contiguous().to(device) for table in (*tables, np.arange(assets, len(used))))
        self.tables = Tables(assets, program.slack, *parts)
        self.home = Batch(**{name: torch.tensor(part)[None].to(device) for name, part in _home(qp, used).items()})
        self.slots, self.watch = len(used), watch
        spectrum = np.linalg.eigvalsh(matrix[:assets, :assets])
        spread = (qp.unit.max() / qp.unit.min()) ** 2  # a row over assets of unlike risk makes pivots this small
        self.careful = bool(max(spectrum[-1], spread * spectrum[0]) > ILL_CONDITIONED * spectrum[0])
        pivots = np.linalg.svd(matrix[assets:-1, :assets], compute_uv=False) ** 2  # as do rows that nearly repeat
        self.careful |= bool(np.any((pivots > 0.01 * DEPENDENT) & (pivots * ILL_CONDITIONED < 1)))
        rounds = (GIVE_UP * (self.slots + 1),) * 2
        self._ceiling = Budget(*rounds, self.slots)
        width = min(max(32, 2 * self.home.basis.shape[1]), self.slots)
        self.first_budget = Budget(*(rounds if watch else (32, 8)), width)

    def bytes_per_path(self, budget: Budget) -> int:
        return 8 * ((8 if self.careful else 4) * budget.width**2 + 16 * self.slots)

    def start(self, paths: int, budget: Budget) -> "DenseSequences":
        return DenseSequences(self, paths, budget)

    def enlarged(self, budget: Budget, shortfall: list[bool]) -> Budget:
        """Add a half to what fell short. The budget comes back unchanged when there is nothing more to try."""
        cold, warm, width = shortfall
        short = cold, warm and not cold, width  # an unfinished first node says nothing about the later ones
        parts = zip(budget, short, self._ceiling, strict=True)
        return Budget(*(min(size + grows * (size + 1) // 2, most) for size, grows, most in parts))


class DenseSequences:
    """One sequence of QPs for each path. Each solve starts from the one before, and the first from home."""

    def __init__(self, qp: TorchDenseQP, paths: int, budget: Budget) -> None:
        self._qp, self._budget, self._warm = qp, budget, False
        self._batch = Batch(*(part.expand(paths, *part.shape[1:]).clone() for part in qp.home))
        self._widen(SPARE_PLACES if qp.watch else budget.width)
        self.gap = qp.tables.matrix.new_zeros(())  # the largest so far
        self.shortfall = qp.tables.matrix.new_zeros(len(budget), dtype=torch.bool)  # for each part of the budget

    @property
    def levels(self) -> Tensor:
        """(paths, assets): the last weights, in units of DenseQP.unit."""
        return self._batch.unknown[:, : self._qp.tables.assets]

    def solve(self, parameters: Tensor) -> Tensor:
        """From [1, p], (1 + parameters, paths), to the levels, (assets, paths), which the next solve overwrites."""
        tables, batch, assets = self._qp.tables, self._batch, self._qp.tables.assets
        term = parameters.T.double() @ tables.linear
        batch.right[:, :assets] = term
        batch.scale.copy_(term.abs_().amax(1, True).clamp_(min=1.0))
        batch.unfinished.copy_(~batch.crowded)
        batch.drift.fill_(torch.inf)
        torch.addmm(batch.right, batch.unknown, tables.matrix, alpha=-1, out=batch.residual)
        torch.gather(batch.residual, 1, batch.basis, out=batch.errors)
        rounds = self._budget.warm_rounds if self._warm else self._budget.cold_rounds
        self._settle(batch, range(rounds))
        while self._qp.watch and batch.crowded.any() and batch.basis.shape[1] < self._budget.width:
            batch = self._widen(max(SPARE_PLACES, batch.basis.shape[1] // 4))
            batch.unfinished.logical_or_(batch.crowded)
            batch.crowded.zero_()
            self._settle(batch, range(rounds))

        level = torch.cat([self.levels, batch.unknown @ tables.rows], 1)
        excess = level.clamp(tables.lower[:-1], tables.upper[:-1]).sub_(level).abs_().mul_(tables.magnify[:-1])
        violation = (excess.amax(1) / self.levels.abs().amax(1).clamp_(min=1.0)).amax()
        self.gap = torch.stack([self.gap, batch.gap.amax(), violation]).amax()
        self.shortfall[int(self._warm)] |= batch.unfinished.any()
        self.shortfall[2] |= batch.crowded.any()
        self._warm = True
        return self.levels.T

    def expose(self, levels: Tensor) -> Tensor:
        """linear @ u and then uᵀHu/2, (2 + parameters, paths)."""
        tables = self._qp.tables
        risk = 0.5 * (tables.matrix[: tables.assets, : tables.assets] @ levels).mul_(levels).sum(0, True)
        return torch.cat([tables.linear @ levels, risk])

    def _settle(self, batch: Batch, rounds: range, *, advanced: bool = False) -> None:
        """A finished path is left exactly as it is, so rounds to spare change nothing."""
        qp = self._qp
        for count in rounds:
            if not advanced:
                advance(qp.tables, batch, lowest=count > CYCLING * qp.slots)
            advanced = False
            if qp.watch:
                left = batch.unfinished[:, 0].nonzero()[:, 0]
                if not len(left):
                    return
                if len(left) < WORTH_COPYING * len(batch.gap) - 16:
                    rest = Batch(*(part.index_select(0, left) for part in batch))
                    self._settle(rest, range(count, rounds.stop), advanced=True)
                    for part, settled in zip(batch, rest, strict=True):
                        part.index_copy_(0, left, settled)
                    return
            pivot(qp.tables, batch, careful=qp.careful or count % REFRESH == REFRESH - 1)

    def _widen(self, places: int) -> Batch:
        batch = self._batch
        places = min(places, self._budget.width - batch.basis.shape[1])
        self._batch = batch._replace(
            basis=pad(batch.basis, (0, places), value=self._qp.slots),
            errors=pad(batch.errors, (0, places)),
            inverse=pad(batch.inverse, (0, places, 0, places)),
        )
        return self._batch


def _home(qp: DenseQP, used: Indices) -> dict[str, NDArray[Any]]:
    """One path of a Batch, at DenseQP.home. `used` lists the slots that are not padding."""
    home = qp.home
    level, side = (np.r_[home.state[0, row, used], 0.0] for row in (LEVEL, SIDE))
    is_row = np.arange(len(level)) >= len(qp.unit)
    places = np.flatnonzero(home.basis[0, : home.width[0]] != qp.program.first_row - 1)
    return {
        "unknown": level * ~is_row,
        "right": level * is_row * np.abs(side),
        "residual": np.zeros_like(level),
        "outward": side * np.r_[qp.program.limits[RELEASABLE, used], 0.0],
        "held_until": np.where(side != 0, np.inf, 0.0),
        "basis": np.searchsorted(used, home.basis[0, places]),
        "errors": np.zeros(len(places)),
        "inverse": home.inverse[0][np.ix_(places, places)],
        "slot": np.zeros(1, np.int64),
        **dict.fromkeys(("releases", "scale", "drift", "gap", "side"), np.zeros(1)),
        **dict.fromkeys(("unfinished", "crowded"), np.zeros(1, bool)),
    }
