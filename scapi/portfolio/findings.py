"""What an audit reports: its banks, the paper's other checks, and the split of the error.

docs/audit.md defines each quantity. The names are a stored format.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


Verdict = Literal["holds", "fails", "undecided"]
VALUES = ("D", "kappa_dir", "kappa_dir_upper", "kappa_occ", "kappa_occ_upper")
COLUMNS = ("iterate", "time", "state", "seed", *VALUES, "verdict")


class Place(NamedTuple):
    """Where a bank starts: an iterate of the audited iteration, a time, a state and a seed."""

    iterate: int
    time: float
    state: tuple[float, ...]  # in the factors' own units
    seed: int


@dataclass(frozen=True)
class Bank:
    """What the paths of the damped update u⁺ from one place show. The ends are one-sided, at 95%."""

    iterate: int
    time: float
    state: tuple[float, ...]
    seed: int
    D: float  # the size of the update
    kappa_dir: float
    kappa_dir_upper: float
    kappa_occ: float
    kappa_occ_upper: float
    verdict: Verdict
    kappa_occ_lower: float
    noise_floor: float  # the D that the error of the fitted adjoint would give alone
    effective_sample_share: float  # of the paths that the fields were fitted on
    defect: float  # E
    residual: float  # of the HJB equation, in the norm of D
    value_gain: float  # V(u⁺) − V(u), measured
    value_bound: float  # β[(1 − β/2)D² − Ξ], which it must reach
    value_allowance: float  # for the Monte Carlo and time-step errors of both
    # The hedging field at the start, in whitened factors:
    by_differences: tuple[float, ...]  # R^u, from finite differences of the value
    open_loop: tuple[float, ...]  # R_OL
    corrected: tuple[float, ...]  # R_OL and the defect

    @property
    def place(self) -> Place:
        return Place(self.iterate, self.time, self.state, self.seed)

    def row(self) -> dict[str, object]:
        """The bank as a row of audit.csv."""
        state = self.state[0] if len(self.state) == 1 else str(list(self.state))
        return {name: getattr(self, name) for name in COLUMNS} | {"state": state}


@dataclass(frozen=True)
class ErrorSplit:
    """Why the run's weights are off. Root mean squares over assets and states, in shares of wealth."""

    sampling: float
    time_step: float
    representation: float  # of the oracle fit
    interpolation: float
    iteration: float  # from stopping short of the fixed point
    advice: str

    def by_cause(self) -> dict[str, float]:
        return {name.replace("_", " "): value for name, value in vars(self).items() if name != "advice"}


@dataclass(frozen=True)
class Audit:
    """A finished κ audit."""

    gain: float  # β
    banks: tuple[Bank, ...]
    checks: dict[str, float]
    errors: ErrorSplit

    @property
    def threshold(self) -> float:
        return threshold(self.gain)

    @property
    def verdicts(self) -> dict[str, int]:
        """The number of banks with each verdict."""
        counts = Counter(bank.verdict for bank in self.banks)
        return {verdict: counts[verdict] for verdict in get_args(Verdict)}

    @property
    def largest(self) -> dict[str, float]:
        """The largest of each κ and of its upper end, over the banks that have one."""
        columns = {name: [getattr(bank, name) for bank in self.banks] for name in VALUES[1:]}
        return {name: max(filter(math.isfinite, values), default=math.nan) for name, values in columns.items()}

    def table(self) -> pd.DataFrame:
        """What audit.csv holds."""
        import pandas as pd

        return pd.DataFrame([bank.row() for bank in self.banks])

    def __repr__(self) -> str:
        return f"Audit({len(self.banks)} banks, {self.verdicts})"


def threshold(gain: float) -> float:
    """The κ below which a step of this gain is sure to raise the value."""
    return 1 - gain / 2


@np.errstate(all="ignore")
def run_checks(banks: Sequence[Bank]) -> dict[str, float]:
    """The paper's other checks, each a summary of the banks. One that the design cannot support is left out."""
    checks = _against_differences(banks) | _joint_decay(banks) | _value_bound(banks)
    return {name: float(value) for name, value in checks.items() if math.isfinite(value)}


def _against_differences(banks: Sequence[Bank]) -> dict[str, float]:
    """Regress each adjoint on the finite differences, at the first iterate, where the defect is largest."""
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
