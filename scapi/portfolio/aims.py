"""What a run aims at where the user sets no tolerance: accurate weights, or with many assets a small certified loss.

All of it goes by the number of assets and never by the covariance's form, so a risk model gives its matrix's policy.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scapi.portfolio.dynamics import Dynamics
    from scapi.problem.settings import Recipe

FEW_ASSETS = 100

TOLERANCE, AFFINE_TOLERANCE = 5e-5, 5e-6  # an affine field has no noise at its fixed point, so less costs little
ACCEPTABLE_ERROR = 4e-4  # a run that stops short of this to save work has not converged

# Yearly, with many assets. The room between the two is for the monitor's noise and the certificate's allowances.
AIMED_LOSS, ACCEPTABLE_LOSS = 4e-6, 1e-5
SHARP_GAP = 1e-6  # yearly; no tolerance asks for a smaller one


def has_many_assets(model: Dynamics) -> bool:
    """Whether a path-step is dear. With equalities alone it takes a few funds, however many the assets."""
    return model.assets > FEW_ASSETS and not model.limits.equalities_only


def aims_at_loss(model: Dynamics, recipe: Recipe) -> bool:
    """Whether the certified loss steers the budgets. Only a self-guided run knows it as it goes."""
    adapts = recipe.growth == "adaptive" and recipe.is_self_guided
    return adapts and has_many_assets(model) and not recipe.settings.tolerance


def wanted_gap(model: Dynamics, tolerance: float | None) -> float:
    """The gap that is small enough. With many assets it is the acceptable loss, unless a tolerance asks for more."""
    if not has_many_assets(model):
        return SHARP_GAP
    share = min(tolerance / default_tolerance(model), 1) if tolerance else 1
    return max(share**2 * ACCEPTABLE_LOSS, SHARP_GAP)


def default_tolerance(model: Dynamics) -> float:
    """The error in the weights to aim for. With many assets, independent errors of this size cost the aimed loss."""
    if not has_many_assets(model):
        return AFFINE_TOLERANCE if model.has_affine_field else TOLERANCE
    error = math.sqrt(2 * AIMED_LOSS / model.curvature.diagonal().sum())
    return min(float(f"{error:.1e}"), ACCEPTABLE_ERROR)
