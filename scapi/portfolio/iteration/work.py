"""What accuracy costs, and how much of it a run without a `tolerance` will pay for.

Work is counted, never timed, so that a seed keeps its answer on any machine. Its unit is about a second of one core
for a problem with a few assets. Up to a hundred do not count, so such a problem is solved as well as a small one.
With more, each counts, and the unit is about forty seconds: a large problem may take minutes, but not hours.
"""

import math
from dataclasses import dataclass

from scapi.numerics.qp.separable import SeparableQP
from scapi.portfolio.aims import has_many_assets
from scapi.portfolio.dynamics import Dynamics
from scapi.problem.settings import Recipe, Settings

# Of one path-step: for each factor, for each tanh unit and factor, and for a QP that needs the active-set method.
FACTOR_WORK, UNIT_WORK, DENSE_QP_WORK = 5e-9, 0.3e-9, 130e-9
ASSET_WORK = 2.5e-9  # likewise, for each of many assets, in place of the QP's
MOST_COUNTED = 2000  # assets; past these the unit grows, or too few path-steps would be left to solve anything
SPENDING_WORK = 50e-9  # likewise, for reweighting it by optimal spending
NODE_WORK = 5e-6  # of tabulating one step for all the paths of a knot
TRAINING_WORK = 1.5e-10  # for each anchor and each pair of trained parameters

GOOD_ERROR = 1e-4  # in the weights, as a share of wealth
NEGLIGIBLE_LOSS = 2e-6  # of the yearly rate

CHEAP_ITERATE, DEAREST_ITERATE, WHOLE_RUN = 0.5, 2.5, 14.0
ITERATES_TO_SETTLE = 4  # that a budget must leave work for
MONITOR, GUIDE, CERTIFICATE = 0.1, 1.5, 3.0  # each time; for each policy that needs its own; in all
FEW_FACTORS = 3  # beyond these, a field needs more of everything


def path_step_work(model: Dynamics, units: int) -> float:
    """The work of one step of one path, for a field with this many units."""
    if has_many_assets(model):
        qp = ASSET_WORK * min(model.assets, MOST_COUNTED)
    else:
        qp = 0.0 if isinstance(model.qp, SeparableQP) else DENSE_QP_WORK
    return qp + SPENDING_WORK * bool(model.annuity) + (1 + model.factors) * (FACTOR_WORK + UNIT_WORK * units)


def training_work(model: Dynamics, units: int, anchors: int) -> float:
    """The work of training the units on this many anchors, counted over all knots."""
    return TRAINING_WORK * anchors * (units * (1 + model.factors)) ** 2


@dataclass(frozen=True)
class Allowance:
    """The work that a run may spend. A user who sets a tolerance, or a fixed growth, has lifted every limit."""

    scale: float
    limits_whole_run: bool

    @classmethod
    def of(cls, model: Dynamics, recipe: Recipe, opening_work: float) -> "Allowance":
        """The allowance of a run whose first iterate, with the budgets that the user set, takes `opening_work`."""
        settings = recipe.settings
        if settings.tolerance or recipe.growth != "adaptive":
            return cls(math.inf, False)
        sized = any((settings.anchors, settings.paths, settings.knots, settings.steps, settings.features))
        counted = settings.stop == "iterations" or settings.iterations > Settings.model_fields["iterations"].default
        scale = max(1, (model.factors / FEW_FACTORS) ** 1.5, 2 * opening_work / CHEAP_ITERATE)
        return cls(scale, not (sized or counted or recipe.pooled))

    def for_iterate(self, error: float, loss: float, spent: float) -> float:
        """The most work for the next iterate. Removing a larger error is worth more. loss: the certified one."""
        worth = CHEAP_ITERATE * max(error / GOOD_ERROR, 1) ** 2 if loss <= NEGLIGIBLE_LOSS else DEAREST_ITERATE
        left = WHOLE_RUN - spent / self.scale if self.limits_whole_run else math.inf
        return self.scale * min(worth, DEAREST_ITERATE, left / ITERATES_TO_SETTLE)

    def is_spent(self, work: float) -> bool:
        return self.limits_whole_run and work > self.scale * WHOLE_RUN
