"""What a report says of an estimated market: the span of its history, the factors' ranges, and the warnings."""

import numpy as np

from scapi.data.calibration.estimating import Calibration
from scapi.data.history import History
from scapi.problem.messages import counted, joined, shown
from scapi.problem.provenance import PERCENTILES, FactorHistory, Provenance

_MOST_NAMED = 5


def provenance_of(history: History, calibration: Calibration) -> Provenance:
    factors = {
        name: FactorHistory(float(np.nanmean(values)), float(np.nanstd(values)), np.nanpercentile(values, PERCENTILES))
        for name, values in zip(history.factors, history.states.T, strict=True)
    }
    warnings = (*calibration.warnings, *_forecast_warnings(calibration))
    return Provenance(str(history.periods[0]), str(history.periods[-1]), len(history.periods), factors, warnings)


def _forecast_warnings(calibration: Calibration) -> list[str]:
    """That the predictors would have forecast some assets worse than their past mean did."""
    if not calibration.market.factors:
        return []
    r2 = calibration.assets["r2_out_of_sample"]
    if not len(worse := r2[r2 < 0].sort_values()):
        return []
    listed = joined((f"{shown(name)} ({value:.2%})" for name, value in worse.items()), _MOST_NAMED)
    return [
        f"The out-of-sample R² is negative for {len(worse)} of {counted(len(r2), 'asset')}: {listed}. Over the second "
        "half of the history, the predictors forecast those returns worse than the past mean did."
    ]
