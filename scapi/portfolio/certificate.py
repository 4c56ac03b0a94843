"""The certificate: how far a policy is from the optimum, with no reference solution.

Paths value the policy from below, and convex duality bounds the optimum from above on the same paths (the formulas
are in paths/valuation.py). Where the myopic policy is optimal, a quadrature gives its rate and no path is needed.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from scapi.arrays import Array
from scapi.loop.jobs import Runner
from scapi.loop.streams import Purpose, sobol_normals, stream
from scapi.numerics.fields.field import Field
from scapi.portfolio.aims import has_many_assets, wanted_gap
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.guides import EVEN_TAIL, GuideSearch
from scapi.portfolio.iteration import work
from scapi.portfolio.iteration.budget import fewest_steps
from scapi.portfolio.iteration.features import guide_for
from scapi.portfolio.iteration.samples import valuation_for
from scapi.portfolio.paths.estimator import coupled_path_steps
from scapi.portfolio.paths.valuation import (
    DUAL,
    ENOUGH_PATHS,
    MYOPIC,
    OTHER,
    POLICY,
    Rate,
    Rates,
    Valuation,
    Valued,
    estimate_rates,
)
from scapi.portfolio.result import Certificate
from scapi.problem.settings import Settings

# Each attempt draws fresh paths and misses with probability 0.011%, so whichever is the last holds at 99.9%.
SCORE, ATTEMPTS = 3.7, 6
FIRST_PATHS = 4096
FIRST_SHARE = 0.25  # of the work, for the first attempt
AIM = 2.5e-5  # a quarter of a basis point, for each end's Monte Carlo error and for its time-step error
AIM_SHARE = 0.05  # of the gap, where that is more: a wide interval needs no sharp ends
ASKED_FOR = 4  # times the usual work, where a tolerance is set
ROUNDING = 1e-6  # of float32 paths, as a share of the rate
# Of a gap, on the coarsest stable grid. Its errors have both signs, so two grids can agree by chance.
HIDDEN_BY_GRIDS = 0.08
HEAVY_TAIL = 0.25  # past this index the weights have no fourth moment, and their standard error is itself unknown
HOPELESS_TAIL = 0.7  # past this one no affordable sample even estimates their mean (Vehtari et al.)

# With many assets, where the gap must be sharp and the ends need not be:
LEAN_PATHS, LEAN_REFINEMENT = 512, 3  # of the first attempt; the second in multiples of the fewest steps
LEAN_AIM = 2.5e-4  # in place of AIM
GAP_SHARE = 0.1  # of a gap that is too wide anyway, for each of its allowances
SKEWNESS = 8.0  # allowed for in a pair's part of the gap, which is like a square

# Where the myopic policy is optimal:
DOUBLE_ROUNDING = 1e-12
DATES = 32  # of the quadrature in time, whose error is judged by one with half as many
REPEATS, STUDENT_SCORE = 32, 4.5  # Student's t, for 99.9% at whichever sample size is the last
POINTS = (16, 64, 256, 1024)  # at each date, in each repeat
LEAN_SIZES = 2  # of those, with many assets; the next would take more QPs than a whole solve that hedges


def certify(
    model: Dynamics, field: Field, steps: int, settings: Settings, runner: Runner, blend: Blend | None = None
) -> tuple[Certificate, Certificate, Field]:
    """Certificates of the blend, or else of the policy that is greedy for the field, and of the myopic policy.

    They have one optimum, so both take the upper end from the policy that is greedy for the guide. The field that
    comes with them is the one by whose level the myopic policy spent.
    """
    guide, scale = guide_for(model, field), ASKED_FOR if settings.tolerance else 1
    policies = {MYOPIC: Blend.myopic(model), OTHER: blend or Blend.of(field)}
    rows = {POLICY: Valued(guide), MYOPIC: Valued(guide, policies[MYOPIC])}
    if blend or guide is not field:
        rows[OTHER] = Valued(guide, policies[OTHER])
    left = scale * work.CERTIFICATE / work.path_step_work(model, guide.features.units)  # in path-steps

    def first_attempt(number: int) -> tuple[Valuation, int]:
        fewest = max(fewest_steps(model, valued, settings.seed) for valued in rows.values())
        each = FIRST_SHARE * left / len(rows)
        paths, refinement = (LEAN_PATHS, LEAN_REFINEMENT) if has_many_assets(model) else (FIRST_PATHS, 1)
        paths, grid = Valuation.sized(each, paths, max(steps, refinement * fewest), fewest, ENOUGH_PATHS)
        paths, valuation = settings.certificate_paths or paths, valuation_for(model)
        return valuation(tuple(rows.values()), paths, grid, settings.seed, Purpose.CERTIFICATE, number), fewest

    job, fewest = first_attempt(0)
    rates = estimate_rates(model, runner.map(job))
    for row, policy in policies.items():
        # On the dual's own paths the gap is at its sharpest, so the policy leaves them only to get a bound at all.
        if (tail := rates.tails[row if row in rows else POLICY]) > (EVEN_TAIL if row == MYOPIC else HEAVY_TAIL):
            spending = None if row == MYOPIC else field  # the myopic weights get the spending that suits them
            own_guide = GuideSearch(model, policy, spending, settings.seed, runner, scale * work.GUIDE).best(
                guide, tail
            )
            rows |= {} if own_guide is guide else {row: Valued(own_guide, policy, spending)}
    if any(valued.guide is not guide for valued in rows.values()):
        job, fewest = first_attempt(1)
        rates = estimate_rates(model, runner.map(job))
    own = OTHER if OTHER in rows else POLICY
    while job.attempt + 1 < ATTEMPTS:
        left -= job.path_steps * min(FIRST_PATHS / job.paths, 1) if settings.certificate_paths else job.path_steps
        excess = _excess(model, job, rates, own, fewest, settings)
        if (sharper := _sharpened(job, *excess, left, paths_are_set=bool(settings.certificate_paths))) is job:
            break
        job = replace(sharper, attempt=job.attempt + 1)
        rates = estimate_rates(model, runner.map(job))
    ours, myopic = (_certificate(model, rates, row, _hidden(job, fewest), _score(model, job)) for row in (own, MYOPIC))
    return ours, myopic, rows[MYOPIC].guide


def usual_path_steps(model: Dynamics, steps: int) -> int:
    """A forecast of the certificate's work: two policies, and a second attempt on a grid twice as fine."""
    return 2 * coupled_path_steps(LEAN_PATHS if has_many_assets(model) else FIRST_PATHS, 3 * steps)


def _end_aim(model: Dynamics) -> float:
    return LEAN_AIM if has_many_assets(model) else AIM


def _hidden(job: Valuation, fewest: int) -> float:
    """The share of a gap to allow for time-step error that the two grids have in common."""
    return HIDDEN_BY_GRIDS * min(fewest / job.steps, 1) ** 2


def _score(model: Dynamics, job: Valuation) -> float:
    """The standard errors to allow. A small sample that misses the rare large terms also understates its own error.

    The addition is the first term of the Cornish–Fisher expansion of a studentized mean.
    """
    skewed = SKEWNESS * (2 * SCORE**2 + 1) / (6 * math.sqrt(job.paths / 2))
    return SCORE + skewed if has_many_assets(model) else SCORE


def _excess(
    model: Dynamics, job: Valuation, rates: Rates, own: int, fewest: int, settings: Settings
) -> tuple[float, float]:
    """The allowances for the time step and for noise, each as the largest multiple of its aim."""
    least, score = _end_aim(model), _score(model, job)
    aimed = [
        (rates.rate(end), max(least, AIM_SHARE * rates.rate(DUAL, less=policy).value))
        for end, policy in ((DUAL, own), (own, own), (MYOPIC, MYOPIC))
        if not rates.tails[end] > HOPELESS_TAIL
    ]
    if has_many_assets(model) and rates.tails[own] <= HOPELESS_TAIL:
        gap = rates.rate(DUAL, less=own)
        room = wanted_gap(model, settings.tolerance) - (1 + _hidden(job, fewest)) * max(gap.value, 0)
        if score * gap.standard_error + gap.grid_change > room:
            aimed.append((gap, max(GAP_SHARE * gap.value, room / 2)))
    coarseness = max([0.0, *(rate.grid_change / aim for rate, aim in aimed)])
    return coarseness, max([0.0, *(score * rate.standard_error / aim for rate, aim in aimed)])


def _sharpened(
    job: Valuation, coarseness: float, noisiness: float, path_steps: float, paths_are_set: bool
) -> Valuation:
    """The job that should meet the aims; the same job if it does already, or if little more can be afforded."""
    room = path_steps / job.path_steps * (max(job.paths / FIRST_PATHS, 1) if paths_are_set else 1)
    if max(coarseness, noisiness) <= 1 or room < 1.5:
        return job
    finer = min(1.25 * math.sqrt(coarseness), 4, room) if coarseness > 1 else 1.0
    # Much of the noise is the time grid's, and falls with the step.
    more = 1.0 if paths_are_set else min(max(1.5 * (noisiness / finer) ** 2, 1), 16, room / finer)
    if finer == more == 1:
        return job
    return replace(job, steps=math.ceil(finer * job.steps), paths=round(more * job.paths))


def _certificate(model: Dynamics, rates: Rates, policy: int, hidden: float, score: float) -> Certificate:
    """One policy's bounds, left infinite where the path weights have too heavy a tail to trust.

    Weight that a sample misses flatters the policy where γ > 1, and lowers the dual where γ < 1.
    """
    own, dual, gap = rates.rate(policy), rates.rate(DUAL), rates.rate(DUAL, less=policy)
    gap = replace(gap, value=(1 + hidden) * max(gap.value, 0))
    # Against a benchmark, the rate is a small difference of large terms, and is rounded as they are.
    terms = abs(model.risk_free) + model.risk_aversion * model.liability.variance if model.liability.variance else 0.0
    lower, upper = _end(own, -1, score) - ROUNDING * terms, _end(dual, +1, score) + ROUNDING * terms
    certificate = Certificate(own.value, lower, upper, _end(gap, +1, score))
    if model.chi < 0 and rates.tails[policy] > HEAVY_TAIL:
        estimate = own.value if rates.tails[policy] <= HOPELESS_TAIL else math.nan
        return replace(certificate, estimate=estimate, lower=-math.inf, gap=math.inf)
    if model.chi > 0 and rates.tails[DUAL] > HEAVY_TAIL:
        return replace(certificate, upper=math.inf, gap=math.inf)
    return certificate


def _end(rate: Rate, side: int, score: float) -> float:
    end = rate.value + side * (score * rate.standard_error + rate.grid_change + ROUNDING * abs(rate.value))
    return end if math.isfinite(end) else side * math.inf  # paths that overflow bound nothing


def is_myopic_optimal(model: Dynamics) -> bool:
    """Whether nothing is worth hedging: there are no factors, or utility is logarithmic."""
    return not model.factors or not model.chi


def certify_myopic(model: Dynamics, seed: int) -> Certificate:
    """The certificate of an optimal myopic policy: the mean best growth, over time and the factors' normal law."""
    if not model.factors:
        return _exact_certificate(float(model.myopic_growth(np.zeros((1, 0)))[0]), 0.0)
    random = stream(seed, Purpose.CERTIFICATE)
    for points in POINTS[:LEAN_SIZES] if has_many_assets(model) else POINTS:
        normals = np.array([sobol_normals(points, model.factors, random) for _ in range(REPEATS)])
        fine, coarse = (_mean_growth(model, dates, normals) for dates in (DATES, DATES // 2))
        noise = STUDENT_SCORE * fine.std(ddof=1) / math.sqrt(REPEATS)
        if noise <= _end_aim(model):
            break
    return _exact_certificate(float(fine.mean()), float(noise + abs(fine.mean() - coarse.mean())))


def _mean_growth(model: Dynamics, dates: int, normals: Array) -> Array:
    """The rate by each repeat of normals (repeats, points, factors). Dates crowd toward today, when the law moves."""
    speed, (nodes, weights) = model.speed, np.polynomial.legendre.leggauss(dates)
    times = np.expm1((nodes + 1) / 2 * math.log1p(speed * model.horizon)) / speed
    weights, means = weights * (1 + speed * times), []
    if model.annuity:  # a time counts by the wealth that is still invested
        weights = weights * model.annuity.unspent(0.0, times)
    for decay in expm(-model.mean_reversion * times[:, None, None]):
        x = model.future_states(decay, np.hstack([normals, -normals]))
        means.append([model.myopic_growth(repeat).mean() for repeat in x])
    return np.asarray(np.average(means, axis=0, weights=weights))


def _exact_certificate(rate: float, error: float) -> Certificate:
    rounding = DOUBLE_ROUNDING * max(abs(rate), 1)
    return Certificate(rate, rate - error - rounding, rate + error + rounding, 2 * rounding)
