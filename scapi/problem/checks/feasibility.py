"""Find a feasible portfolio, or raise an error that names a smallest set of constraints in conflict.

One linear program gives either a feasible point or an irreducible conflict. More of them search for a smaller one.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from scapi.arrays import Array
from scapi.problem.messages import BadKeyError, digits, joined
from scapi.problem.polyhedron import Polyhedron
from scapi.problem.values import Axis, read_only

TOLERANCE = 1e-10  # shares of wealth
# HiGHS takes no tolerance under 1e-10, so the program is posed in smaller units than wealth.
UNITS = 1e3
_NEGLIGIBLE = 1e-11
UNLIKE_SIZES = (
    "their numbers differ too much in size to tell whether a portfolio is feasible. "
    "Rescale the linear rows, and write null in place of a very large bound."
)

# A side of a constraint: its place in `Inequalities.low` and `high`, and whether it is the high one.
Side = tuple[int, bool]


@dataclass(frozen=True)
class Conflict:
    """A Farkas certificate: weights under which constraints add up to 0 ≤ a negative number.

    A positive weight is on a max or an upper bound, a negative one on a min or a lower bound.
    """

    rows: Array  # (rows,), for the rows as the user scaled them
    bounds: Array  # (assets,)

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.rows) + np.count_nonzero(self.bounds))


@dataclass(frozen=True)
class Inequalities:
    """low ≤ (rows·u, u) ≤ high, with each row divided by its largest coefficient, `scales`."""

    rows: sparse.csr_array  # (rows, assets)
    scales: Array  # (rows,)
    low: Array  # (rows + assets,)
    high: Array  # (rows + assets,)

    @classmethod
    def of(cls, polyhedron: Polyhedron) -> Self:
        scales = np.abs(polyhedron.rows).max(axis=1)
        return cls(
            sparse.csr_array(polyhedron.rows / scales[:, None]),
            scales,
            np.concatenate([polyhedron.row_lower / scales, polyhedron.lower]),
            np.concatenate([polyhedron.row_upper / scales, polyhedron.upper]),
        )

    def solve(self) -> Array | Conflict:
        """Minimize the largest violation of a row, within the bounds.

        The dual's vertices are the irreducible conflicts (Gleeson and Ryan, 1990), and the simplex method ends at one.
        """
        count = len(self.scales)
        lower, upper = self.low[count:], self.high[count:]
        # Moving up and down from the portfolio nearest to cash leaves alone the assets that need not move.
        origin = np.clip(0, lower, upper)
        values = self.rows @ origin
        room = np.concatenate([self.high[:count] - values, values - self.low[:count]])
        sides = np.flatnonzero(np.isfinite(room))
        if not (room < 0).any():
            return origin
        normals = sparse.vstack([self.rows, -self.rows], format="csr")[sides]
        reach = np.concatenate([upper - origin, origin - lower, [np.inf]])
        from scipy.optimize import linprog  # slow to import, and most problems never need it

        result = linprog(
            np.append(np.zeros(2 * len(origin)), 1),
            A_ub=sparse.hstack([normals, -normals, -np.ones((len(sides), 1))]),
            b_ub=UNITS * room[sides],
            bounds=np.column_stack([np.zeros_like(reach), UNITS * reach]),
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
        )
        if not result.success:
            raise BadKeyError("constraints", UNLIKE_SIZES)
        multipliers = np.zeros(2 * count)
        multipliers[sides] = -result.ineqlin.marginals
        # The program spreads a violation over all the rows in conflict. Judge it as if one row bore it.
        if result.fun / UNITS > TOLERANCE * multipliers.max() > 0:
            return self.conflict(multipliers[:count] - multipliers[count:])
        up, down = result.x[:-1].reshape(2, -1) / UNITS
        return np.clip(origin + up - down, lower, upper)

    def conflict(self, row_weights: Array) -> Conflict:
        """Complete weights on the rows, (rows,), with the weights on the bounds that cancel them."""
        weights = np.concatenate([row_weights, -(self.rows.T @ row_weights)])
        weights[np.abs(weights) < _NEGLIGIBLE * np.abs(row_weights).max()] = 0
        weights[np.isinf(np.where(weights > 0, self.high, self.low))] = 0
        return Conflict(weights[: len(self.scales)] / self.scales, weights[len(self.scales) :])


def with_feasible_point(polyhedron: Polyhedron, assets: Axis, row_labels: Sequence[str]) -> Polyhedron:
    """`polyhedron` with its `point` made feasible. `row_labels` are what a message calls the rows."""
    if (crossed := np.flatnonzero(polyhedron.lower > polyhedron.upper)).size:
        low, high = float(polyhedron.lower[crossed[0]]), float(polyhedron.upper[crossed[0]])
        raise BadKeyError(
            "constraints",
            f"{assets.infeasible}. For {assets.describe(crossed[:1])}, lower ({low!r}) is above "
            f"upper ({high!r}). Relax one of them.",
        )
    point = _obvious_point(polyhedron)
    if point is None:
        system = Inequalities.of(polyhedron)
        outcome = system.solve()
        if isinstance(outcome, Conflict):
            fewest = smallest_conflict(system, outcome)
            raise BadKeyError("constraints", _conflict_message(fewest, polyhedron, assets, row_labels))
        point = outcome
    return replace(polyhedron, point=read_only(point))


def _obvious_point(polyhedron: Polyhedron) -> Array | None:
    """All cash or equal weights, clipped to the bounds, if either meets the rows."""
    slack = 1e-14 * np.abs(polyhedron.rows).max(axis=1)
    for share in (0, 1 / len(polyhedron.lower)):
        point = np.clip(share, polyhedron.lower, polyhedron.upper)
        values = polyhedron.rows @ point
        if np.all((values >= polyhedron.row_lower - slack) & (values <= polyhedron.row_upper + slack)):
            return point
    return None


def smallest_conflict(system: Inequalities, first: Conflict) -> Conflict:
    """Search for a conflict with fewer constraints than `first`.

    Any other conflict leaves out a member of a known one, so drop each member in turn and solve again. The
    problem is NP-hard, so the number of programs is capped. The result is irreducible in every case.
    """
    best = min([first, *_single_row_conflicts(system)], key=lambda conflict: conflict.size)
    programs = min(150, 400_000 // (system.rows.nnz + 2 * len(system.low)))
    queue = deque(_branches(first))
    seen = set(queue)
    while queue and programs and best.size > 2:
        dropped, programs = queue.popleft(), programs - 1
        low, high = system.low.copy(), system.high.copy()
        low[[place for place, is_high in dropped if not is_high]] = -np.inf
        high[[place for place, is_high in dropped if is_high]] = np.inf
        found = replace(system, low=low, high=high).solve()
        if isinstance(found, Conflict):
            best = found if found.size < best.size else best
            fresh = [dropped | branch for branch in _branches(found) if dropped | branch not in seen]
            seen.update(fresh)
            queue.extend(fresh)
    return best


def _single_row_conflicts(system: Inequalities) -> Iterator[Conflict]:
    """The rows that the bounds alone put out of reach."""
    count = len(system.scales)
    positive, negative = system.rows.maximum(0), system.rows.minimum(0)
    lower, upper = system.low[count:], system.high[count:]
    for sign, excess in (
        (1, positive @ lower + negative @ upper - system.high[:count]),
        (-1, system.low[:count] - (positive @ upper + negative @ lower)),
    ):
        for row in np.flatnonzero(excess > TOLERANCE).tolist():
            yield system.conflict(sign * np.eye(1, count, row)[0])


def _branches(conflict: Conflict) -> list[frozenset[Side]]:
    """The sets of sides to drop next in the search, each of which breaks this conflict."""
    weights = np.concatenate([conflict.rows, conflict.bounds])
    sides = [(int(place), bool(weights[place] > 0)) for place in np.flatnonzero(weights)]
    rows = int(np.count_nonzero(conflict.rows))
    # Dropping all the bounds at once goes straight to conflicts among the rows, which are the short ones.
    every_bound = frozenset(
        (place, high) for place in range(len(conflict.rows), len(weights)) for high in (False, True)
    )
    return [every_bound] * (len(sides) > rows) + [frozenset([side]) for side in sides[: rows + 8]]


def _conflict_message(conflict: Conflict, polyhedron: Polyhedron, assets: Axis, row_labels: Sequence[str]) -> str:
    floors, required = describe_sides(conflict, -1, polyhedron.row_lower, polyhedron.lower, assets, row_labels)
    caps, allowed = describe_sides(conflict, 1, polyhedron.row_upper, polyhedron.upper, assets, row_labels)
    weights = np.abs(np.concatenate([conflict.rows, conflict.bounds]))
    # With equal weights the proof is a plain sum, which the reader can check.
    if floors and caps and np.allclose(weights[weights > 0], weights.max(), rtol=1e-9, atol=0):
        reason = f"At least {required} is required by {joined(floors)}, but at most {allowed} is allowed by "
        reason += joined(caps)
    else:
        reason = f"These cannot all hold: {joined(floors + caps, most=24)}"
    return f"{assets.infeasible}. {reason}. Relax or remove one of them."


def describe_sides(
    conflict: Conflict, sign: int, row_sides: Array, bound_sides: Array, assets: Axis, labels: Sequence[str]
) -> tuple[list[str], str]:
    """The conflict's upper (sign 1) or lower (sign −1) sides in words, and their sum."""
    row_word, bound_word = ("max", "upper") if sign > 0 else ("min", "lower")
    rows, bounded = np.flatnonzero(sign * conflict.rows > 0).tolist(), np.flatnonzero(sign * conflict.bounds > 0)
    parts = [
        f"{f'budget.{row_word}' if labels[row] == 'budget' else f'the {row_word} of {labels[row]}'} "
        f"({digits(row_sides[row])})"
        for row in rows
    ]
    sides = bound_sides[bounded]
    if sides.size:
        each = " each" if sides.size > 1 else ""
        size = f"{digits(sides[0])}{each}" if np.ptp(sides) == 0 else f"{digits(sides.sum())} in all"
        key = f"constraints.{bound_word}" if assets.owner == "market" else bound_word
        parts.append(f"{key} of {assets.describe(bounded)} ({size})")
    return parts, digits(round(row_sides[rows].sum() + sides.sum(), 14))
