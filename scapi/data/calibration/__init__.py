"""From a history to a market: the predictive regression and the factors' VAR, turned into continuous time."""

from scapi.data.calibration.estimating import Calibration, estimate, read_shrinkage
from scapi.data.calibration.statistical import read_risk_factors

__all__ = ["Calibration", "estimate", "read_risk_factors", "read_shrinkage"]
