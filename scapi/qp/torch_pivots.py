"""One round of the primal method of active_set.py for a batch of paths, in PyTorch and with no branch on the data.

A round is `advance`, then `pivot`. Slots are those of layout.py without the padding, and the idle slot comes last.
Steps are Newton steps on the true residual, so each also corrects the rounding of those before.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from scapi.qp.layout import TOLERANCE

DEPENDENT = 1e-11  # a smaller pivot is the rounding noise of rank-one updates
DEPENDENT_IF_CAREFUL = 1e-15


class Tables(NamedTuple):
    """The scaled program on a device, in float64."""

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


class Batch(NamedTuple):
    """The state of each path's QP, changed in place. Tensors are (paths, slots) unless marked."""

    unknown: Tensor  # an asset's weight, a row's multiplier
    right: Tensor  # an asset's linear term, a binding row's limit
    residual: Tensor  # right − unknown @ matrix, as `advance` left it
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
    crowded: Tensor  # stopped because its basis needs more places
    slot: Tensor  # the limit that `pivot` is to bind or release; the idle slot for none
    side: Tensor  # where it binds, or 0 to release it


def advance(tables: Tables, batch: Batch, *, lowest: bool) -> None:
    """Go toward the optimum on the basis as far as the limits allow, then choose the limit to bind or to release."""
    unknown, basis, assets, idle = batch.unknown, batch.basis, tables.assets, len(tables.matrix) - 1
    step = _times(batch.inverse, batch.errors * batch.unfinished)
    row_steps = batch.residual.zero_().scatter_(1, basis, step) @ tables.rows
    rows = tables.row_slots.expand(len(basis), -1)
    movers, direction = torch.cat([basis, rows], 1), torch.cat([step, row_steps], 1)
    level = torch.cat([unknown.gather(1, basis), unknown @ tables.rows], 1)
    target = level + direction
    allowed = target.clamp(tables.lower.take(movers), tables.upper.take(movers))
    harmless = (target.sub_(allowed).abs_() <= tables.slack) | (batch.held_until.gather(1, movers) > batch.releases)
    reach = allowed.sub_(level).div_(direction).clamp_(0.0, 1.0).masked_fill_(harmless, 1.0)
    # The slack breaks the ties of a degenerate vertex in favour of the limit hit hardest, whose pivot is safest.
    first = (reach + tables.slack / direction.abs()).masked_fill_(harmless, torch.inf).min(1, True).indices
    share = reach.gather(1, first)
    blocked = (share < 1.0) & batch.unfinished
    unknown.scatter_add_(1, basis, step.mul_(share))

    torch.addmm(batch.right, unknown, tables.matrix, alpha=-1, out=batch.residual)
    errors = torch.gather(batch.residual, 1, basis, out=batch.errors)
    size = level.masked_fill_(movers >= assets, 1.0).abs_().amax(1, True).clamp_(min=1.0)
    scale = torch.maximum(batch.scale, size)
    drift = (errors * torch.where(basis < assets, 1 / scale, tables.magnify.take(basis) / size)).abs_().amax(1, True)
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


def pivot(tables: Tables, batch: Batch, *, careful: bool) -> None:
    """Bind or release the chosen limit, by one rank-one change of the inverse. `careful` inverts afresh."""
    slot, basis, idle = batch.slot, batch.basis, len(tables.matrix) - 1
    binds, is_row = batch.side != 0.0, slot >= tables.assets
    releases, enters, leaves = ~binds, binds == is_row, binds != is_row
    found, place = (basis == slot.masked_fill(enters, idle)).max(1, True)
    here = torch.zeros_like(batch.errors).scatter_(1, place, 1.0)
    coupling = tables.matrix.take(slot * (idle + 1) + basis)
    source = torch.where(enters, coupling, here)
    column = _times(batch.inverse, source)
    if careful:
        matrix = _basis_matrix(tables, basis)
        for _ in range(2):
            column += _times(batch.inverse, source - _times(matrix, column))
    size = tables.matrix.take(slot * (idle + 2)) * enters - (source * column).sum(1, True)

    chosen = slot != idle
    batch.crowded.logical_or_(chosen & ~found)
    batch.unfinished.logical_and_(~batch.crowded)
    chosen &= found
    unchosen = ~chosen
    stays = unchosen | (binds & (size > -(DEPENDENT_IF_CAREFUL if careful else DEPENDENT)))
    changed = slot.masked_fill(stays, idle)
    basis.scatter_(1, place, torch.where(stays, basis.gather(1, place), slot.masked_fill(leaves, idle)))
    if careful:
        _invert(tables, batch)
    else:
        column.addcmul_(here, enters, value=-1)
        batch.inverse.addcmul_(column[:, :, None], (column / size).masked_fill_(stays, 0.0)[:, None, :])

    limit = torch.where(batch.side > 0.0, tables.upper.take(changed), tables.lower.take(changed))
    limit.masked_fill_(stays | releases, 0.0)
    leaving, entering = changed.masked_fill(enters, idle), changed.masked_fill(leaves, idle)
    held_at = limit * leaves
    batch.errors.addcmul_(coupling, batch.unknown.gather(1, leaving) - held_at)
    own_error = (batch.residual.gather(1, entering) + limit) * enters
    batch.errors.scatter_(1, place, torch.where(stays, batch.errors.gather(1, place), own_error))
    batch.unknown.scatter_(1, leaving, held_at)
    batch.right.scatter_(1, changed.masked_fill(~is_row, idle), limit * is_row)
    batch.outward.scatter_(1, changed, batch.side * tables.releasable.take(changed))
    batch.releases.add_(chosen & releases)
    held_until = (batch.releases + 1).masked_fill_(~stays, torch.inf).masked_fill_(releases, 0.0)
    batch.held_until.scatter_(1, slot.masked_fill(unchosen, idle), held_until)


def _times(symmetric: Tensor, vectors: Tensor) -> Tensor:
    return torch.bmm(vectors[:, None, :], symmetric)[:, 0]


def _basis_matrix(tables: Tables, basis: Tensor) -> Tensor:
    return tables.matrix[basis[:, :, None], basis[:, None, :]]


def _invert(tables: Tables, batch: Batch) -> None:
    """Finished paths keep their inverse, or spare rounds would change how their next solve rounds."""
    empty = torch.diag_embed((batch.basis == len(tables.matrix) - 1).double())
    inverse = torch.linalg.inv_ex(_basis_matrix(tables, batch.basis) + empty).inverse.mT - empty
    batch.inverse.copy_(torch.where(batch.unfinished[:, :, None], inverse, batch.inverse))
