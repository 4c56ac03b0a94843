"""From a history to a market: the predictive regression and the factors' VAR, turned into continuous time."""

from scapi.data.calibration.estimating import Calibration, estimate, read_shrinkage

__all__ = ["Calibration", "estimate", "read_shrinkage"]
