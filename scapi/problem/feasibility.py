"""A feasible portfolio, or an error that names the constraints in conflict."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scapi.arrays import Array
from scapi.problem.labelled import Axis, read_only
from scapi.problem.messages import BadKeyError
from scapi.problem.polyhedron import Polyhedron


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
        # scipy.optimize is slow to import, and most problems never get here.
        from scapi.problem import conflicts, inequalities

        system = inequalities.Inequalities.of(polyhedron)
        outcome = system.solve()
        if isinstance(outcome, inequalities.Conflict):
            smallest = conflicts.smallest(system, outcome)
            raise BadKeyError("constraints", conflicts.explain(smallest, polyhedron, assets, row_labels))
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
