"""The paper's other checks, each a summary of the banks. A check that the design cannot support is left out."""

import math
from collections.abc import Sequence

import numpy as np

from scapi.iteration.findings import Bank


@np.errstate(all="ignore")
def run_checks(banks: Sequence[Bank]) -> dict[str, float]:
    checks = _against_differences(banks) | _joint_decay(banks) | _value_bound(banks)
    return {name: float(value) for name, value in checks.items() if math.isfinite(value)}


def _against_differences(banks: Sequence[Bank]) -> dict[str, float]:
    """At the first iterate, where the defect is largest: each adjoint regressed on the finite differences."""
    first = [bank for bank in banks if bank.iterate == banks[0].iterate]
    truth, checks = np.ravel([bank.by_differences for bank in first]), {}
    for name in ("open_loop", "corrected"):
        found = np.ravel([getattr(bank, name) for bank in first])
        checks[f"{name}_slope"] = found @ truth / (truth @ truth)
        checks[f"{name}_error"] = np.linalg.norm(found - truth) / np.linalg.norm(truth)
    return checks


def decay_by_iterate(banks: Sequence[Bank]) -> dict[int, tuple[float, float]]:
    """The root mean squares of the HJB residual and of the defect, at the iterates that stand clear of the noise."""
    clear = sorted({bank.iterate for bank in banks if bank.verdict != "undecided" and bank.defect > 0})
    sizes = (np.array([(bank.residual, bank.defect) for bank in banks if bank.iterate == k]) for k in clear)
    return {k: tuple(np.sqrt(np.mean(pairs**2, axis=0))) for k, pairs in zip(clear, sizes, strict=True)}


def _joint_decay(banks: Sequence[Bank]) -> dict[str, float]:
    """The slope of log defect on log residual over the iterates: 1 if they fall together."""
    logs = np.log(list(decay_by_iterate(banks).values()))
    if len(logs) < 2:
        return {}
    covariance = np.cov(logs.T)
    correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]) if len(logs) > 2 else math.nan
    return {"decay_slope": covariance[0, 1] / covariance[0, 0], "decay_correlation": correlation}


def _value_bound(banks: Sequence[Bank]) -> dict[str, float]:
    gain, bound, allowance = np.array([(bank.value_gain, bank.value_bound, bank.value_allowance) for bank in banks]).T
    return {"value_bound_misses": np.sum(gain + allowance < bound), "value_gain_over_bound": gain.sum() / bound.sum()}
