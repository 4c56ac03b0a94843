"""Seeded points (t, x) on the three laws that errors are measured on."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

from scapi.adjoints.model import Model, symmetric_root
from scapi.arrays import Array, Flags

LAWS = ("on_policy", "broad", "tail")
# In stationary standard deviations. The last two apply to the factor that is farthest from its mean.
BROAD_SPREAD, TAIL_SPREAD, TAIL_FROM, FARTHEST = 1.8, 2.2, 1.5, 5.0


def draw_points(model: Model, count: int, seed: int, covers: Callable[[Array], Flags]) -> tuple[Array, Array]:
    """Times (3 × count,) and whitened states (3 × count, factors), one law after another.

    The times are even over the plan. A widened law keeps only the states that `covers` accepts.
    """
    random = np.random.default_rng(seed)
    times = model.horizon * np.arange(count) / count
    if not model.factors:
        return np.tile(times, len(LAWS)), np.empty((len(LAWS) * count, 0))
    coloring = np.linalg.pinv(model.whitening / np.linalg.norm(model.whitening, axis=0))
    marginals = coloring / np.linalg.norm(coloring, axis=1)[:, None]

    def widened(spread: float, nearest: float) -> Array:
        kept = np.empty((0, model.factors))
        while len(kept) < count:
            x = spread * random.standard_normal((count, model.factors))
            farthest = np.abs(x @ marginals.T).max(axis=1)
            kept = np.vstack([kept, x[(farthest >= nearest) & (farthest <= FARTHEST) & covers(x)]])
        return kept[:count]

    on_policy = _from_the_start(model, random.standard_normal((count, model.factors)))
    states = [on_policy, widened(BROAD_SPREAD, 0.0), widened(TAIL_SPREAD, TAIL_FROM)]
    return np.tile(times, len(LAWS)), np.vstack(states)


def rmse_by_law(errors: Array) -> dict[str, float]:
    """errors: (points, columns), at the points of `draw_points`."""
    return dict(zip(LAWS, np.sqrt(np.mean(errors.reshape(len(LAWS), -1) ** 2, axis=1)).tolist(), strict=True))


def _from_the_start(model: Model, normals: Array) -> Array:
    identity, step = np.eye(model.factors), expm(-model.mean_reversion * model.horizon / len(normals))
    decay, states = identity, []
    for normal in normals:
        states.append(decay @ model.start + symmetric_root(identity - decay @ decay.T) @ normal)
        decay = step @ decay
    return np.array(states)
