"""The portfolio QP along a batch of paths, in PyTorch on any device.

The dense QP runs the method of `active_set` on all paths at once, in rounds with no branch on the data. A round is
`_advance`, then `_pivot`. Slots are those of `layout` without the padding, and the idle slot comes last. Steps are
Newton steps on the true residual, so each also corrects the rounding of those before.

Under a limit on tracking error, a path that has solved its QP and misses that limit takes the next θ of `tracking` and
goes on, so the search needs no loop of its own.
"""

from copy import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from scapi.arrays import Indices
from scapi.numerics.qp.dense import DenseQP
from scapi.numerics.qp.layout import (
    CYCLING,
    GIVE_UP,
    LEVEL,
    MET,
    MOST_TRIALS,
    RELEASABLE,
    SHARE,
    SIDE,
    STRIDE,
    TOLERANCE,
)
from scapi.numerics.qp.low_rank import LowRankQP
from scapi.numerics.qp.multipliers import SPECIFIC
from scapi.numerics.qp.separable import SeparableQP

ZERO_PIVOT = 1e-11  # a smaller pivot is the rounding noise of rank-one updates
ZERO_PIVOT_IF_CAREFUL = 1e-15
ILL_CONDITIONED = 1e6  # past this, rank-one updates lose too many digits, and every round inverts afresh
REFRESH = 32  # rounds of one solve between fresh inverses otherwise
WORTH_COPYING = 0.7  # the unfinished share of a batch below which it pays to leave the finished paths behind
SPARE_PLACES = 4  # that a basis starts with, and grows by at least, where the host watches


class RoundBudget(NamedTuple):
    """The rounds and the width that a dense QP gets. They are fixed beforehand, so the time loop reads no data."""

    cold_rounds: int  # at the first node
    warm_rounds: int  # at each later node
    width: int  # places in a basis


class TensorTracking(NamedTuple):
    """A limit on tracking error, with the fields of `layout.Program`."""

    centre: Tensor  # (assets,)
    most_error: float
    cash_error: float
    error_size: float


class TensorProgram(NamedTuple):
    """The scaled program on a device, in float64. Its assets include the short parts."""

    assets: int
    slack: float
    matrix: Tensor  # (slots, slots)
    rows: Tensor  # (slots, rows): the rows' columns of the matrix
    linear: Tensor  # (1 + parameters, assets)
    lower: Tensor  # (slots,)
    upper: Tensor
    releasable: Tensor
    magnify: Tensor
    row_slots: Tensor  # (rows,)
    split: Tensor  # (short parts,): the asset of each
    tracking: TensorTracking | None


class TensorBatch(NamedTuple):
    """The state of each path's QP, changed in place. Tensors are (paths, slots) unless marked."""

    unknown: Tensor  # an asset's weight, a row's multiplier
    right: Tensor  # an asset's linear term, a binding row's limit
    residual: Tensor  # right − unknown @ matrix, as `_advance` left it
    outward: Tensor  # −1 at the lower limit, 1 at the upper; 0 between them, and for an equality
    held_until: Tensor  # the limit cannot block while `releases` is below this: it binds, or follows from those that do
    basis: Tensor  # (paths, width)
    errors: Tensor  # (paths, width): the residual on the basis
    inverse: Tensor  # (paths, width, width), 0 at the empty places
    releases: Tensor  # (paths, 1), as are the rest
    scale: Tensor  # the size of the linear term, at least 1
    drift: Tensor  # the largest error on this basis so far, scaled
    gap: Tensor
    unfinished: Tensor
    overflowed: Tensor  # stopped because its basis needs more places
    slot: Tensor  # the limit that `_pivot` is to bind or release; the idle slot for none
    side: Tensor  # where it binds, or 0 to release it
    direction: Tensor  # q − Hb. This and the next have no columns without a limit on tracking error
    search: Tensor  # (paths, 3): θ, and the low and the high end of its bracket


class TorchDenseQP:
    """A `DenseQP` on a device.

    With `watch` the host looks at the paths after every round: free on the CPU, but a stall on an accelerator.
    """

    def __init__(self, qp: DenseQP, device: torch.device, *, watch: bool) -> None:
        program, assets = qp.program, len(qp.parts.limits.lower)
        used = np.r_[:assets, program.first_row : program.last_row]
        matrix = np.pad(program.matrix[np.ix_(used, used)], (0, 1))
        idle = [[-np.inf], [np.inf], [0.0], [1.0]]
        tables = matrix, matrix[:, assets:-1], program.linear[:, :assets], *np.hstack([program.limits[:, used], idle])
        indices = np.arange(assets, len(used)), qp.parts.split
        parts = (torch.tensor(table).contiguous().to(device) for table in (*tables, *indices))
        centre, errors = program.centre[:assets], (program.most_error, program.cash_error, program.error_size)
        tracking = TensorTracking(torch.tensor(centre).to(device), *errors) if qp.limits.tracking else None
        self.program = TensorProgram._make([assets, program.slack, *parts, tracking])
        self.home = TensorBatch(**{name: torch.tensor(part)[None].to(device) for name, part in _home(qp, used).items()})
        self.slots, self.watch = len(used), watch
        spectrum = np.linalg.eigvalsh(matrix[:assets, :assets])
        spread = (qp.unit.max() / qp.unit.min()) ** 2  # a row over assets of unlike risk makes pivots this small
        self.careful = bool(max(spectrum[-1], spread * spectrum[0]) > ILL_CONDITIONED * spectrum[0])
        pivots = np.linalg.svd(matrix[assets:-1, :assets], compute_uv=False) ** 2  # as do rows that nearly repeat
        self.careful |= bool(np.any((pivots > 0.01 * ZERO_PIVOT) & (pivots * ILL_CONDITIONED < 1)))
        rounds = (GIVE_UP * (self.slots + 1) + 3 * MOST_TRIALS * bool(tracking),) * 2
        self._ceiling = RoundBudget(*rounds, self.slots)
        width = min(max(32, 2 * self.home.basis.shape[1]), self.slots)
        self.first_budget = RoundBudget(*(rounds if watch else (32, 8)), width)

    def bytes_per_path(self, budget: RoundBudget) -> int:
        return 8 * ((8 if self.careful else 4) * budget.width**2 + 16 * self.slots)

    def start(self, paths: int, budget: RoundBudget) -> "DenseSequences":
        return DenseSequences(self, paths, budget)

    def enlarged(self, budget: RoundBudget, shortfall: list[bool]) -> RoundBudget:
        """Add a half to what fell short. The budget comes back unchanged when there is nothing more to try."""
        cold, warm, width = shortfall
        short = cold, warm and not cold, width  # an unfinished first node says nothing about the later ones
        parts = zip(budget, short, self._ceiling, strict=True)
        return RoundBudget(*(min(size + grows * (size + 1) // 2, most) for size, grows, most in parts))


class DenseSequences:
    """One sequence of QPs for each path. Each solve starts from the one before, and the first from home."""

    def __init__(self, qp: TorchDenseQP, paths: int, budget: RoundBudget) -> None:
        self._qp, self._budget, self._warm = qp, budget, False
        self._batch = TensorBatch(*(part.expand(paths, *part.shape[1:]).clone() for part in qp.home))
        self._grow_basis(SPARE_PLACES if qp.watch else budget.width)
        self.gap = qp.program.matrix.new_zeros(())  # the largest so far
        self.shortfall = qp.program.matrix.new_zeros(len(budget), dtype=torch.bool)  # for each part of the budget

    @property
    def levels(self) -> Tensor:
        """(paths, assets): the last weights, in units of DenseQP.unit."""
        program = self._qp.program
        weights, shorts = self._batch.unknown[:, : program.assets].tensor_split(
            [program.assets - len(program.split)], 1
        )
        return weights.index_add(1, program.split, shorts) if len(program.split) else weights

    def solve(self, parameters: Tensor) -> Tensor:
        """From [1, p], (1 + parameters, paths), to the levels, (assets, paths), which the next solve overwrites."""
        program, batch, assets = self._qp.program, self._batch, self._qp.program.assets
        term = parameters.T.double() @ program.linear
        if program.tracking:
            batch.direction[:, :assets] = term.sub_(program.tracking.centre)
            batch.search[:, 1], batch.search[:, 2] = 0.0, torch.inf
            term = torch.addcmul(program.tracking.centre, batch.search[:, :1], term)
        batch.right[:, :assets] = term
        batch.scale.copy_(term.abs_().amax(1, True).clamp_(min=1.0))
        batch.unfinished.copy_(~batch.overflowed)
        batch.drift.fill_(torch.inf)
        torch.addmm(batch.right, batch.unknown, program.matrix, alpha=-1, out=batch.residual)
        torch.gather(batch.residual, 1, batch.basis, out=batch.errors)
        rounds = self._budget.warm_rounds if self._warm else self._budget.cold_rounds
        self._run_rounds(batch, range(rounds))
        while self._qp.watch and batch.overflowed.any() and batch.basis.shape[1] < self._budget.width:
            batch = self._grow_basis(max(SPARE_PLACES, batch.basis.shape[1] // 4))
            batch.unfinished.logical_or_(batch.overflowed)
            batch.overflowed.zero_()
            self._run_rounds(batch, range(rounds))

        parts = batch.unknown[:, :assets]
        level = torch.cat([parts, batch.unknown @ program.rows], 1)
        excess = level.clamp(program.lower[:-1], program.upper[:-1]).sub_(level).abs_().mul_(program.magnify[:-1])
        violation = (excess.amax(1) / parts.abs().amax(1).clamp_(min=1.0)).amax()
        self.gap = torch.stack([self.gap, batch.gap.amax(), violation]).amax()
        self.shortfall[int(self._warm)] |= batch.unfinished.any()
        self.shortfall[2] |= batch.overflowed.any()
        self._warm = True
        return self.levels.T

    def expose(self, levels: Tensor) -> Tensor:
        """linear @ u and then uᵀHu/2, (2 + parameters, paths)."""
        program, assets = self._qp.program, len(levels)
        risk = 0.5 * (program.matrix[:assets, :assets] @ levels).mul_(levels).sum(0, True)
        return torch.cat([program.linear[:, :assets] @ levels, risk])

    def _run_rounds(self, batch: TensorBatch, rounds: range, *, advanced: bool = False) -> None:
        """Advance and pivot. A finished path is left exactly as it is, so rounds to spare change nothing."""
        qp = self._qp
        for count in rounds:
            if not advanced:
                running = batch.unfinished.clone() if qp.program.tracking else None
                _advance(qp.program, batch, lowest=count > CYCLING * qp.slots)
                if qp.program.tracking and running is not None:
                    _search(qp.program, qp.program.tracking, batch, solved=running & ~batch.unfinished)
            advanced = False
            if qp.watch:
                left = batch.unfinished[:, 0].nonzero()[:, 0]
                if not len(left):
                    return
                if len(left) < WORTH_COPYING * len(batch.gap) - 16:
                    rest = TensorBatch(*(part.index_select(0, left) for part in batch))
                    self._run_rounds(rest, range(count, rounds.stop), advanced=True)
                    for part, solved in zip(batch, rest, strict=True):
                        part.index_copy_(0, left, solved)
                    return
            _pivot(qp.program, batch, careful=qp.careful or count % REFRESH == REFRESH - 1)

    def _grow_basis(self, places: int) -> TensorBatch:
        batch = self._batch
        places = min(places, self._budget.width - batch.basis.shape[1])
        self._batch = batch._replace(
            basis=pad(batch.basis, (0, places), value=self._qp.slots),
            errors=pad(batch.errors, (0, places)),
            inverse=pad(batch.inverse, (0, places, 0, places)),
        )
        return self._batch


class TorchSeparableQP:
    """A `SeparableQP` on a device. It keeps no state and needs no budget, so it serves as its own sequences."""

    first_budget = RoundBudget(0, 0, 0)

    def __init__(self, qp: SeparableQP, device: torch.device) -> None:
        tables = qp.linear, qp.lower[:, None], qp.upper[:, None]
        self._funds = len(qp.lower)
        self._tables = {
            dtype: [torch.tensor(table, dtype=dtype, device=device) for table in tables]
            for dtype in (torch.float32, torch.float64)
        }
        self.gap = torch.zeros((), dtype=torch.float64, device=device)
        self.shortfall = torch.zeros(len(self.first_budget), dtype=torch.bool, device=device)

    def bytes_per_path(self, budget: RoundBudget) -> int:
        return 16 * self._funds

    def start(self, paths: int, budget: RoundBudget) -> "TorchSeparableQP":
        return self

    def enlarged(self, budget: RoundBudget, shortfall: list[bool]) -> RoundBudget:
        return budget

    def solve(self, parameters: Tensor) -> Tensor:
        """From [1, p], (1 + parameters, paths), to the positions, (funds, paths)."""
        linear, lower, upper = self._tables[parameters.dtype]
        return (linear.T @ parameters).clamp_(lower, upper)

    def expose(self, positions: Tensor) -> Tensor:
        """linear @ u and then uᵀHu/2, (2 + parameters, paths)."""
        return torch.cat([self._tables[positions.dtype][0] @ positions, 0.5 * positions.square().sum(0, True)])


class TorchHostQP:
    """A `LowRankQP` for PyTorch's paths. Each step's parameters go to the host, where the compiled method solves it."""

    first_budget = RoundBudget(0, 0, 0)

    def __init__(self, qp: LowRankQP, device: torch.device) -> None:
        self._qp, self._device, dual, assets = qp, device, qp.program.dual, slice(qp.assets)
        tables = qp.program.linear[:, assets], dual.normals[: dual.risks, assets], dual.assets[SPECIFIC, assets]
        self._linear, self._root, self._specific = (torch.tensor(table, device=device) for table in tables)
        self.gap, self.shortfall = torch.zeros((), dtype=torch.float64), torch.zeros(3, dtype=torch.bool)

    def bytes_per_path(self, budget: RoundBudget) -> int:
        return 32 * self._qp.assets

    def start(self, paths: int, budget: RoundBudget) -> "TorchHostQP":
        return copy(self)  # with a gap of its own

    def enlarged(self, budget: RoundBudget, shortfall: list[bool]) -> RoundBudget:
        return budget

    def solve(self, parameters: Tensor) -> Tensor:
        """From [1, p], (1 + parameters, paths), to the weights, (assets, paths)."""
        weights, gap = self._qp.solve(parameters[1:].T.cpu().numpy())
        self.gap = self.gap.clamp(min=gap)
        return torch.from_numpy(weights).to(self._device).T

    def expose(self, weights: Tensor) -> Tensor:
        """linear @ u and then uᵀHu/2, (2 + parameters, paths)."""
        risk = self._specific @ weights.square() + (self._root @ weights).square().sum(0)
        return torch.cat([self._linear @ weights, risk[None] / 2])


def _advance(program: TensorProgram, batch: TensorBatch, *, lowest: bool) -> None:
    """Go toward the optimum on the basis as far as the limits allow, then choose the limit to bind or to release."""
    unknown, basis, assets, idle = batch.unknown, batch.basis, program.assets, len(program.matrix) - 1
    step = _times(batch.inverse, batch.errors * batch.unfinished)
    row_steps = batch.residual.zero_().scatter_(1, basis, step) @ program.rows
    rows = program.row_slots.expand(len(basis), -1)
    movers, direction = torch.cat([basis, rows], 1), torch.cat([step, row_steps], 1)
    level = torch.cat([unknown.gather(1, basis), unknown @ program.rows], 1)
    target = level + direction
    allowed = target.clamp(program.lower.take(movers), program.upper.take(movers))
    harmless = (target.sub_(allowed).abs_() <= program.slack) | (batch.held_until.gather(1, movers) > batch.releases)
    reach = allowed.sub_(level).div_(direction).clamp_(0.0, 1.0).masked_fill_(harmless, 1.0)
    # The slack breaks the ties of a degenerate vertex in favour of the limit hit hardest, whose pivot is safest.
    first = (reach + program.slack / direction.abs()).masked_fill_(harmless, torch.inf).min(1, True).indices
    share = reach.gather(1, first)
    blocked = (share < 1.0) & batch.unfinished
    unknown.scatter_add_(1, basis, step.mul_(share))

    torch.addmm(batch.right, unknown, program.matrix, alpha=-1, out=batch.residual)
    errors = torch.gather(batch.residual, 1, basis, out=batch.errors)
    size = level.masked_fill_(movers >= assets, 1.0).abs_().amax(1, True).clamp_(min=1.0)
    scale = torch.maximum(batch.scale, size)
    drift = (errors * torch.where(basis < assets, 1 / scale, program.magnify.take(basis) / size)).abs_().amax(1, True)
    pushes = batch.residual * batch.outward
    torch.mul(unknown[:, assets:], batch.outward[:, assets:], out=pushes[:, assets:])
    push, worst = pushes.min(1, True)
    if lowest:
        worst = (pushes < -TOLERANCE * scale).max(1, True).indices
    pull = push.div_(scale).neg_()

    refining, releasing = (drift > TOLERANCE) & (drift < 0.5 * batch.drift), pull > TOLERANCE
    torch.where(batch.unfinished, torch.maximum(drift, pull), batch.gap, out=batch.gap)
    batch.unfinished.logical_and_(blocked | releasing | refining)
    waits = ~(blocked | (batch.unfinished & ~refining))
    batch.drift.copy_(drift.masked_fill_(~waits, torch.inf))
    torch.where(blocked, movers.gather(1, first), worst, out=batch.slot).masked_fill_(waits, idle)
    torch.mul(direction.gather(1, first).sign_(), blocked, out=batch.side)


def _search(program: TensorProgram, tracking: TensorTracking, batch: TensorBatch, solved: Tensor) -> None:
    """Restart the paths that have just solved their QP and miss the limit on tracking error, each at its next θ."""
    assets, (share, low, high) = program.assets, batch.search.split(1, 1)
    weights = batch.unknown[:, :assets]
    forces = torch.addmm(tracking.centre, weights, program.matrix[:assets, :assets], beta=-2)
    error = forces.mul_(weights).sum(1, True).add_(tracking.cash_error)
    excess = (error - tracking.most_error) / tracking.error_size
    miss = torch.where(share < 1.0, excess.abs(), excess.clamp(min=0.0))
    low, high = torch.where(excess > 0.0, low, share), torch.where(excess > 0.0, share, high)
    again = solved & (miss > MET) & (low < (1 - 1e-15) * high) & (high > STRIDE**-MOST_TRIALS)
    torch.where(solved, torch.maximum(batch.gap, miss), batch.gap, out=batch.gap)

    on_basis = batch.direction.gather(1, batch.basis)
    slope = _times(batch.inverse, on_basis).mul_(on_basis).sum(1, True).clamp_(min=1e-300)
    root = (share * share + (tracking.most_error - error) / slope).clamp_(0.0, 1.0).sqrt_().minimum(STRIDE * share)
    fallback = torch.where(low > 0.0, (low * high).sqrt_().clamp_(max=1.0), high / STRIDE)
    trial = torch.where((low < root) & (root < high), root, fallback)
    torch.where(again, torch.cat([trial, low, high], 1), batch.search, out=batch.search)

    term = torch.addcmul(tracking.centre, share, batch.direction[:, :assets])
    torch.where(again, term, batch.right[:, :assets], out=batch.right[:, :assets])
    torch.where(again, term.abs_().amax(1, True).clamp_(min=1.0), batch.scale, out=batch.scale)
    torch.addmm(batch.right, batch.unknown, program.matrix, alpha=-1, out=batch.residual)
    torch.gather(batch.residual, 1, batch.basis, out=batch.errors)
    batch.drift.masked_fill_(again, torch.inf)
    batch.unfinished.logical_or_(again)


def _pivot(program: TensorProgram, batch: TensorBatch, *, careful: bool) -> None:
    """Bind or release the chosen limit, by one rank-one change of the inverse. `careful` inverts afresh."""
    slot, basis, idle = batch.slot, batch.basis, len(program.matrix) - 1
    binds, is_row = batch.side != 0.0, slot >= program.assets
    releases, enters, leaves = ~binds, binds == is_row, binds != is_row
    found, place = (basis == slot.masked_fill(enters, idle)).max(1, True)
    here = torch.zeros_like(batch.errors).scatter_(1, place, 1.0)
    coupling = program.matrix.take(slot * (idle + 1) + basis)
    source = torch.where(enters, coupling, here)
    column = _times(batch.inverse, source)
    if careful:
        matrix = _basis_matrix(program, basis)
        for _ in range(2):
            column += _times(batch.inverse, source - _times(matrix, column))
    size = program.matrix.take(slot * (idle + 2)) * enters - (source * column).sum(1, True)

    chosen = slot != idle
    batch.overflowed.logical_or_(chosen & ~found)
    batch.unfinished.logical_and_(~batch.overflowed)
    chosen &= found
    unchosen = ~chosen
    stays = unchosen | (binds & (size > -(ZERO_PIVOT_IF_CAREFUL if careful else ZERO_PIVOT)))
    changed = slot.masked_fill(stays, idle)
    basis.scatter_(1, place, torch.where(stays, basis.gather(1, place), slot.masked_fill(leaves, idle)))
    if careful:
        _invert(program, batch)
    else:
        column.addcmul_(here, enters, value=-1)
        batch.inverse.addcmul_(column[:, :, None], (column / size).masked_fill_(stays, 0.0)[:, None, :])

    limit = torch.where(batch.side > 0.0, program.upper.take(changed), program.lower.take(changed))
    limit.masked_fill_(stays | releases, 0.0)
    leaving, entering = changed.masked_fill(enters, idle), changed.masked_fill(leaves, idle)
    held_at = limit * leaves
    batch.errors.addcmul_(coupling, batch.unknown.gather(1, leaving) - held_at)
    own_error = (batch.residual.gather(1, entering) + limit) * enters
    batch.errors.scatter_(1, place, torch.where(stays, batch.errors.gather(1, place), own_error))
    batch.unknown.scatter_(1, leaving, held_at)
    batch.right.scatter_(1, changed.masked_fill(~is_row, idle), limit * is_row)
    batch.outward.scatter_(1, changed, batch.side * program.releasable.take(changed))
    batch.releases.add_(chosen & releases)
    held_until = (batch.releases + 1).masked_fill_(~stays, torch.inf).masked_fill_(releases, 0.0)
    batch.held_until.scatter_(1, slot.masked_fill(unchosen, idle), held_until)


def _times(symmetric: Tensor, vectors: Tensor) -> Tensor:
    return torch.bmm(vectors[:, None, :], symmetric)[:, 0]


def _basis_matrix(program: TensorProgram, basis: Tensor) -> Tensor:
    return program.matrix[basis[:, :, None], basis[:, None, :]]


def _invert(program: TensorProgram, batch: TensorBatch) -> None:
    """Invert afresh. Finished paths keep their inverse, or spare rounds would change how their next solve rounds."""
    empty = torch.diag_embed((batch.basis == len(program.matrix) - 1).double())
    inverse = torch.linalg.inv_ex(_basis_matrix(program, batch.basis) + empty).inverse.mT - empty
    batch.inverse.copy_(torch.where(batch.unfinished[:, :, None], inverse, batch.inverse))


def _home(qp: DenseQP, used: Indices) -> dict[str, NDArray[Any]]:
    """One path of a `TensorBatch`, at `DenseQP.home`. `used` lists the slots that are not padding."""
    home = qp.home
    level, side = (np.r_[home.state[0, row, used], 0.0] for row in (LEVEL, SIDE))
    is_row = np.arange(len(level)) >= len(qp.parts.limits.lower)
    is_tracked = qp.limits.tracking is not None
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
        "direction": np.zeros(len(level) * is_tracked),
        "search": np.full(3 * is_tracked, home.search[0, SHARE]),
        "slot": np.zeros(1, np.int64),
        **dict.fromkeys(("releases", "scale", "drift", "gap", "side"), np.zeros(1)),
        **dict.fromkeys(("unfinished", "overflowed"), np.zeros(1, bool)),
    }
