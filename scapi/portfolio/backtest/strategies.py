"""The strategies of a backtest: those that are built in, and then the user's own from the `evaluation:` block.

The user's are traded as stated. One that breaks the mandate is flagged, and never moved inside it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scapi.arrays import Array
from scapi.data.mandate import Mandate
from scapi.portfolio.backtest.refit import Fitted, columns_of
from scapi.problem.constraints import resolve
from scapi.problem.evaluation import GlidePath
from scapi.problem.messages import shown
from scapi.problem.values import Axis

BUILT_IN = {  # the name in files and DataFrames, and the label in print
    "policy": "dynamic policy",
    "myopic": "myopic policy",
    "static": "static mean-variance",
    "equal": "equal weights",
}
RULE, RULE_LABEL = "rule", "trading rule"  # built in only where there is a `trading:` block
OWN = " (own)"  # follows a user's name that is taken
SLACK = 1e-9  # a limit that is passed by less is kept, but for rounding

_TAKEN = {*BUILT_IN, *BUILT_IN.values(), "date", "risk_free", "relative_to", "spending"}  # with the other columns


@dataclass(frozen=True)
class MandateBreach:
    """The periods in which a strategy was outside the mandate."""

    periods: int = 0
    limits: tuple[str, ...] = ()  # a phrase for each limit that it passed, at its worst


def own_policies(mandate: Mandate) -> dict[str, GlidePath]:
    """The user's policies, under names that no built-in strategy or column has, in capitals or not."""
    given = {} if mandate.evaluation is None else mandate.evaluation.policies
    taken = _TAKEN | ({RULE, RULE_LABEL} if mandate.trading else set())
    policies: dict[str, GlidePath] = {}
    for name, path in given.items():
        free = name
        while free.strip().casefold() in taken or (free != name and free in given):
            free += OWN
        policies[free] = path
    return policies


def breach_of(
    weights: Array, mandate: Mandate, terms: Sequence[tuple[Fitted, slice]], is_date: NDArray[np.bool_]
) -> MandateBreach:
    """Hold weights, (periods, assets), against the limits on all the history's assets, in the periods of a trade.

    terms: each sound refit and its periods. Tracking error is by the covariance of that refit, on its assets.
    """
    assets = mandate.history.assets
    _, limits = resolve(mandate.constraints, Axis("asset", assets))
    sums, (lower, upper) = limits.levels(weights), limits.sides
    names = [*map(shown, (*assets, *limits.row_names)), *limits.norms]
    errors = []
    for fitted, term in terms:
        if tracking := fitted.policy.model.limits.tracking:
            held = weights[term.start - terms[0][1].start : term.stop - terms[0][1].start]
            errors.append(tracking.of(held[:, columns_of(mandate.history, fitted.policy.assets)]))
    if errors and tracking:
        sums, names = np.column_stack([sums, np.concatenate(errors)]), [*names, tracking.name]
        lower, upper = np.r_[lower, -np.inf], np.r_[upper, tracking.most]
    sums = sums[is_date]
    below, above = sums < lower - SLACK, sums > upper + SLACK
    phrases = []
    for place, name in enumerate(names):
        if below[:, place].any():
            phrases.append(_passed(name, sums[:, place].min(), "below", lower[place]))
        if above[:, place].any():
            phrases.append(_passed(name, sums[:, place].max(), "above", upper[place]))
    return MandateBreach(int((below | above).any(axis=1).sum()), tuple(phrases))


def _passed(name: str, worst: float, side: str, limit: float) -> str:
    return f"{name} reaches {100 * worst:z.6g}%, {side} its limit of {100 * limit:z.6g}%"
