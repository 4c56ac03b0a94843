"""A smallest set of constraints that no portfolio meets, and the message that names it."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from scapi.arrays import Array
from scapi.problem.inequalities import TOLERANCE, Conflict, Inequalities
from scapi.problem.labelled import Axis
from scapi.problem.messages import digits, joined
from scapi.problem.polyhedron import Polyhedron

# A side of a constraint: its place in `Inequalities.low` and `high`, and whether it is the high one.
Side = tuple[int, bool]


def smallest(system: Inequalities, first: Conflict) -> Conflict:
    """Search for a conflict with fewer constraints than `first`.

    Any other conflict leaves out a member of a known one, so drop each member in turn and solve again. The
    problem is NP-hard, so the number of programs is capped. The result is irreducible in every case.
    """
    best = min([first, *_single_rows(system)], key=lambda conflict: conflict.size)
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


def _single_rows(system: Inequalities) -> Iterator[Conflict]:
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
    weights = np.concatenate([conflict.rows, conflict.bounds])
    sides = [(int(place), bool(weights[place] > 0)) for place in np.flatnonzero(weights)]
    rows = int(np.count_nonzero(conflict.rows))
    # Dropping all the bounds at once goes straight to conflicts among the rows, which are the short ones.
    every_bound = frozenset(
        (place, high) for place in range(len(conflict.rows), len(weights)) for high in (False, True)
    )
    return [every_bound] * (len(sides) > rows) + [frozenset([side]) for side in sides[: rows + 8]]


def explain(conflict: Conflict, polyhedron: Polyhedron, assets: Axis, row_labels: Sequence[str]) -> str:
    floors, required = _members(conflict, -1, polyhedron.row_lower, polyhedron.lower, assets, row_labels)
    caps, allowed = _members(conflict, 1, polyhedron.row_upper, polyhedron.upper, assets, row_labels)
    weights = np.abs(np.concatenate([conflict.rows, conflict.bounds]))
    # With equal weights the proof is a plain sum, which the reader can check.
    if floors and caps and np.allclose(weights[weights > 0], weights.max(), rtol=1e-9, atol=0):
        reason = f"At least {required} is required by {joined(floors)}, but at most {allowed} is allowed by "
        reason += joined(caps)
    else:
        reason = f"These cannot all hold: {joined(floors + caps, most=24)}"
    return f"{assets.infeasible}. {reason}. Relax or remove one of them."


def _members(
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
