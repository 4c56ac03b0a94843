"""The samples of an analysis: how many states it can afford, and the factors' exact law to draw them from.

A sample goes by the problem's size, not by the clock, so a report replays.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.special import ndtri
from scipy.stats import qmc

from scapi.arrays import Array
from scapi.errors import ScapiError
from scapi.numerics.arithmetic import symmetric_root
from scapi.numerics.qp.dense import DenseQP
from scapi.numerics.qp.low_rank import LowRankQP
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.policy import Policy
from scapi.problem.risk_model import RiskModel

MOST_SECONDS = 10  # for the smallest sample that is worth showing; past this an analysis is left out
BINDING_ROWS = 20  # at once, as a guess; the others cost a risk model's QP little


class TooCostlyError(ScapiError):
    def __init__(self) -> None:
        super().__init__("the problem is too large to simulate in the time that a report may take")


def solves_within(policy: Policy, seconds: float) -> int:
    """About how many QPs one core solves in that time. The constants fit timings of 4 to 2,000 assets."""
    model = policy.model
    size = len(policy.assets) + len(model.limits.rows)
    if isinstance(model.curvature, RiskModel):
        multipliers = model.curvature.root.shape[1] + min(len(model.limits.rows), BINDING_ROWS)
        qp = 8 + size * (0.03 + multipliers**2 / 5000) if isinstance(model.qp, LowRankQP) else size / 50
    else:
        qp = min(size**3 / 25_000, size**2 / 130) if isinstance(model.qp, DenseQP) else size**2 / 4000
    field = policy.field.features.size * (model.factors + 10) / 3000
    return int(1e6 * seconds / (1 + qp + field) / (len(policy.blend.fields) if policy.blend else 1))


def sample_size(policy: Policy, solves_each: int, seconds: float, fewest: int, most: int) -> int:
    """The size of a sample that takes about `seconds`, or longer if it would have under `fewest` members."""
    if solves_within(policy, MOST_SECONDS) < fewest * solves_each:
        raise TooCostlyError
    return min(max(solves_within(policy, seconds) // solves_each, fewest), most)


@dataclass(frozen=True)
class Transition:
    """The factors' exact step: from x, (next x, mean of x over the step) is x @ mean + standard normals @ root."""

    mean: Array  # (factors, 2 factors)
    root: Array  # (2 factors, 2 factors)

    @classmethod
    def over(cls, model: Dynamics, span: float) -> "Transition":
        """Van Loan's exponential on a step short enough not to overflow, then doubled up to the span."""
        count = model.factors
        if not count:
            return cls(np.zeros((0, 0)), np.zeros((0, 0)))
        zero = np.zeros((count, count))
        drift = np.block([[-span * model.mean_reversion, zero], [np.eye(count), zero]])
        noise = np.block([[span * model.factor_covariance, zero], [zero, zero]])
        doublings = math.ceil(math.log2(np.linalg.norm(drift, 1)))
        both = expm(np.block([[-drift, noise], [np.zeros_like(drift), drift.T]]) / 2**doublings)
        flow = both[2 * count :, 2 * count :].T
        covariance = flow @ both[: 2 * count, 2 * count :]
        for _ in range(doublings):
            covariance, flow = covariance + flow @ covariance @ flow.T, flow @ flow
        return cls(flow[:, :count].T, symmetric_root(covariance))

    def step(self, x: Array, normals: Array) -> tuple[Array, Array]:
        """The next x and its mean over the step. x: (paths, factors); normals: (paths, 2 factors)."""
        after, mean = np.hsplit(x @ self.mean + normals @ self.root, 2)
        return after, mean


def mirrored_normals(random: np.random.Generator, paths: int, width: int) -> Array:
    """Normals (paths, width), for an even number of paths. Paths 2k and 2k + 1 are an antithetic pair."""
    half = random.standard_normal((paths // 2, 1, width))
    return np.concatenate([half, -half], axis=1).reshape(paths, width)


def likely_states(model: Dynamics, horizon: float, count: int, dates: int = 8) -> tuple[Array, Array]:
    """Times (count,) spread evenly up to the horizon, and states (count, factors) from the factors' law at each.

    The states are in the factors' own units, and are the same at every call. count is a power of two.
    """
    dates = min(dates, count)
    times = horizon * (np.arange(dates) + 0.5) / dates
    normals = ndtri(qmc.Sobol(model.factors, rng=np.random.default_rng(0)).random(count))
    x, decay = [], expm(-times[0] * model.mean_reversion)
    between = decay @ decay
    for draws in np.split(normals, dates):
        x.append(model.future_states(decay, draws))
        decay = decay @ between
    return np.repeat(times, count // dates), model.unwhiten(np.vstack(x))
