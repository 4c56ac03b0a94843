"""Assets with shorter histories or gaps, by regression on the longer histories (Stambaugh, 1997).

Longest first, each asset is regressed, over its own periods, on the predictors, their shocks and the assets before it.
The fit stands in for its missing returns, and the risk that a fit lacks is kept aside and added to the covariance.
When the histories are nested this is maximum likelihood, but for the degrees of freedom.
"""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array, Indices

# With fewer periods than this for each longer history, or with more of those than the most, their average stands in.
_PERIODS_A_PEER = 6
_MOST_PEERS = 100
_RANK = 1e-9


@dataclass(frozen=True, eq=False)
class Completed:
    excess: Array  # (rows, assets), with no NaN
    unseen: Array  # (any, assets): unseenᵀ unseen is the sum of squares that the fitted returns lack
    precision: Array  # (assets, 1 + factors, 1 + factors): (XᵀX)⁻¹ over each asset's own periods


def completed(excess: Array, design: Array, shocks: Array) -> Completed:
    seen, (count, assets) = np.isfinite(excess), excess.shape
    filled, base = np.array(excess, order="F"), np.column_stack([design, shocks])
    partial = int((~seen.all(axis=0)).sum())
    unseen, used = np.zeros((partial, assets), order="F"), 0
    precision = np.empty((assets, design.shape[1], design.shape[1]))
    longer: list[int] = []
    total, total_unseen, total_missing = np.zeros(count), np.zeros(partial), np.zeros(count)
    for group in same_periods(seen):
        own = seen[:, group[0]]
        # The ridge gives a predictor that never moved in these periods a huge error. A pseudo-inverse would give 0.
        precision[group] = np.linalg.inv(design[own].T @ design[own] + _RANK * np.eye(design.shape[1]))
        if not own.all():
            if len(longer) <= min((own.sum() - base.shape[1]) / _PERIODS_A_PEER, _MOST_PEERS):
                peers, peers_unseen, missing = filled[:, longer], unseen[:, longer], ~seen[:, longer]
            else:
                peers, peers_unseen, missing = total[:, None], total_unseen[:, None], total_missing[:, None]
            regressors, returns = np.column_stack([base, peers]), excess[np.ix_(own, group)]
            slopes, _, rank, _ = np.linalg.lstsq(regressors[own], returns, rcond=_RANK)
            filled[np.ix_(~own, group)] = regressors[~own] @ slopes
            residuals, on_peers = returns - regressors[own] @ slopes, slopes[base.shape[1] :]
            # Where a peer is itself fitted, its unseen risk is in these residuals too, and must count once.
            overlap = missing[own].sum(axis=0) / np.maximum(missing.sum(axis=0), 1)
            twice = np.sum((peers_unseen @ (np.sqrt(overlap)[:, None] * on_peers)) ** 2, axis=0)
            squares = np.maximum(np.sum(residuals**2, axis=0), np.finfo(float).tiny)
            lacking = (1 - twice / squares) * (count - rank) / (own.sum() - rank) - 1
            root = np.linalg.qr(residuals, mode="r") * np.sqrt(np.maximum(lacking, 0))
            unseen[:, group] = peers_unseen @ on_peers
            unseen[used : used + len(root), group] = root
            used += len(root)
        weights = 1 / filled[np.ix_(own, group)].std(axis=0)
        total += filled[:, group] @ weights
        total_unseen += unseen[:, group] @ weights
        total_missing += ~own * len(group)
        longer += group.tolist()
    return Completed(filled, unseen[:used], precision)


def same_periods(seen: np.ndarray) -> list[Indices]:
    """The assets that share their periods, longest history first, in an order that ignores the assets' own."""
    groups: dict[tuple[int, bytes], list[int]] = {}
    for asset, column in enumerate(np.ascontiguousarray(seen.T)):
        groups.setdefault((-int(column.sum()), column.tobytes()), []).append(asset)
    return [np.array(groups[key]) for key in sorted(groups)]
