"""A map from any vector to a feasible action, which takes 0 to a given interior action.

Each coordinate is first squashed into its bounds. With linear rows, the move from the interior action is then projected
onto the equalities and shortened by its gauge: the factor by which it overshoots the polyhedron.
"""

from dataclasses import dataclass, fields, replace
from types import ModuleType
from typing import Any, Self

import numpy as np

from scapi.arrays import Array
from scapi.problem.polyhedron import Polyhedron

Values = Any  # NumPy arrays or PyTorch tensors, to match the module `xp`
TIGHT = 1e-10  # a limit with less room than this at the interior action is an equality
SHARPNESS = 16  # of the rounded corner where the gauge takes over


@dataclass(frozen=True, eq=False)
class Chart:
    """Before the rows, the move is linear·y + bounded·sigmoid(y + shift) + sided·softplus(y + shift) − zero."""

    centre: Values  # (actions,), like the next seven
    lower: Values
    upper: Values
    linear: Values  # each action has at most one of these three factors
    bounded: Values
    sided: Values
    shift: Values
    zero: Values
    pinned: Values  # (equalities, actions): orthonormal directions in which no move is allowed
    faces: Values  # (actions, faces): a move is feasible where move @ faces ≤ 1

    @classmethod
    def of(cls, limits: Polyhedron, centre: Array) -> Self:
        """`centre` is feasible, and off every edge that can be left."""
        below, above = centre - limits.lower, limits.upper - centre
        room, width = np.minimum(below, above), below + above
        moves = room > TIGHT * abs(centre)
        is_bounded, is_sided = moves & np.isfinite(width), np.isfinite(room) & np.isinf(width) & moves
        # An action with an open side is taken to be of order 1, unless the interior one says that it is larger.
        unit = np.maximum(1.0, np.where(is_sided, room, abs(centre)))
        shift = np.zeros(len(centre))
        shift[is_bounded] = np.log(below[is_bounded] / above[is_bounded])
        shift[is_sided] = np.log(np.expm1(room[is_sided] / unit[is_sided]))
        sided = np.where(is_sided, np.where(below < above, unit, -unit), 0.0)
        zero = np.where(is_bounded, below, np.where(is_sided, np.where(below < above, room, -room), 0.0))
        factors = np.where(np.isinf(room), unit, 0.0), np.where(is_bounded, width, 0.0), sided
        return cls(centre, limits.lower, limits.upper, *factors, shift, zero, *_pinned_and_faces(limits, centre, moves))

    def on(self, xp: ModuleType) -> Self:
        return replace(self, **{field.name: xp.asarray(np.array(getattr(self, field.name))) for field in fields(self)})

    def __call__(self, y: Values, xp: ModuleType = np) -> Values:
        """(points, actions) -> (points, actions)."""
        move, y = self.linear * y - self.zero, y + self.shift
        if self.bounded.any():
            move = move + self.bounded * (0.5 + 0.5 * xp.tanh(0.5 * y))
        if self.sided.any():
            move = move + self.sided * _softplus(y, xp)
        if len(self.pinned):
            move = move - move @ self.pinned.T @ self.pinned
        if self.faces.shape[1]:
            gauge = xp.amax(move @ self.faces, 1)[:, None].clip(min=0)
            larger = gauge.clip(min=1)
            move = move / (larger * (larger**-SHARPNESS + (gauge / larger) ** SHARPNESS) ** (1 / SHARPNESS))
        return (self.centre + move).clip(self.lower, self.upper)  # against rounding


def _softplus(y: Values, xp: ModuleType) -> Values:
    return np.logaddexp(y, 0.0) if xp is np else xp.nn.functional.softplus(y, threshold=40)


def _pinned_and_faces(limits: Polyhedron, centre: Array, moves: Values) -> tuple[Array, Array]:
    actions, rows = len(centre), len(limits.rows)
    normals = np.vstack([limits.rows, np.eye(actions)])
    levels, lengths = normals @ centre, np.linalg.norm(normals, axis=1)
    below = levels - np.append(limits.row_lower, limits.lower)
    above = np.append(limits.row_upper, limits.upper) - levels
    is_open = np.minimum(below, above) > TIGHT * (abs(normals) @ abs(centre) + lengths)
    is_open[rows:] = moves
    is_tight, pinned = ~is_open & (lengths > 0), np.zeros((0, actions))
    if is_tight[:rows].any():
        _, sizes, directions = np.linalg.svd(normals[is_tight] / lengths[is_tight, None], full_matrices=False)
        pinned = directions[sizes > TIGHT]
    else:  # with no projection to undo the squashing, the bounds hold already
        is_open[rows:] = False
    faces = np.vstack([normals[is_open] / above[is_open, None], -normals[is_open] / below[is_open, None]])
    return pinned, faces[faces.any(axis=1)].T
