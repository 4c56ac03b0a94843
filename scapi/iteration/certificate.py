"""How far a policy is from the optimum, with no reference solution."""

import math
from dataclasses import replace

import numpy as np

from scapi.adjoints.blend import Blend
from scapi.adjoints.estimator import coupled_path_steps
from scapi.adjoints.model import Model
from scapi.fields.field import Field
from scapi.iteration.families import guide_for
from scapi.iteration.rates import DUAL, MYOPIC, OTHER, POLICY, Rate, Rates, estimate_rates
from scapi.iteration.records import Certificate
from scapi.problem.settings import Settings
from scapi.shards.runner import Runner
from scapi.shards.streams import Purpose
from scapi.shards.valuation import Valuation

# Each attempt draws fresh paths and misses with probability 0.011%, so whichever is the last holds at 99.9%.
SCORE, ATTEMPTS = 3.7, 6
FIRST_PATHS = 4096
AIM = 2.5e-5  # a quarter of a basis point, for each end's Monte Carlo error and for its time-step error
AIM_SHARE = 0.05  # of the gap, where that is more: a wide interval needs no sharp ends
MOST_PATH_STEPS = 10**8  # of one attempt; past this the aims give way and the interval is wider
ROUNDING = 1e-6  # of float32 paths, as a share of the rate


def certify(
    model: Model, field: Field, steps: int, settings: Settings, runner: Runner, blend: Blend | None = None
) -> tuple[Certificate, Certificate]:
    """Certificates of the blend, or else of the policy that is greedy for the field, and of the myopic policy.

    They have one optimum, so both take the upper end from the policy that is greedy for the guide.
    """
    paths = settings.certificate_paths or FIRST_PATHS
    guide, policies = guide_for(model, field), [None, Blend.myopic(model)]
    own = POLICY if guide is field and not blend else OTHER
    policies += [blend or Blend.of(field)] * (own == OTHER)
    job = Valuation(guide, paths, steps, settings.seed, Purpose.CERTIFICATE, policies=tuple(policies))
    while True:
        rates = estimate_rates(model, runner.map(job))
        sharper = _sharpened(job, rates, own, paths_are_set=bool(settings.certificate_paths))
        if sharper == job or job.attempt + 1 == ATTEMPTS:
            return _certificate(rates, own), _certificate(rates, MYOPIC)
        job = replace(sharper, attempt=job.attempt + 1)


def usual_path_steps(steps: int) -> int:
    """For the forecast: two policies, and a second attempt on a grid twice as fine."""
    return 2 * coupled_path_steps(FIRST_PATHS, 3 * steps)


def certify_merton(model: Model) -> Certificate:
    """Without factors the myopic policy is optimal, and its rate is a closed form."""
    no_factors = np.zeros((1, 0))
    (weights,), _ = model.greedy(no_factors, no_factors)
    rate = float(model.risk_free + weights @ model.linear[0] - weights @ model.curvature @ weights / 2)
    rounding = 1e-12 * max(abs(rate), 1)
    return Certificate(rate, rate - rounding, rate + rounding, 2 * rounding)


def _sharpened(job: Valuation, rates: Rates, own: int, paths_are_set: bool) -> Valuation:
    """The job that should meet the aims; the same job if it does already, or if little more can be afforded."""
    coarseness, noisiness = 0.0, 0.0  # the errors, as multiples of their aims
    for end, policy in (DUAL, own), (own, own), (MYOPIC, MYOPIC):
        rate, aim = rates.rate(end), max(AIM, AIM_SHARE * rates.rate(DUAL, less=policy).value)
        coarseness, noisiness = (
            max(coarseness, rate.grid_change / aim),
            max(noisiness, SCORE * rate.standard_error / aim),
        )
    room = MOST_PATH_STEPS / job.path_steps
    if max(coarseness, noisiness) <= 1 or room < 1.5:
        return job
    finer = min(1.25 * math.sqrt(coarseness), 4, room) if coarseness > 1 else 1.0
    # Much of the noise is the time grid's, and falls with the step.
    more = 1.0 if paths_are_set else min(max(1.5 * (noisiness / finer) ** 2, 1), 16, room / finer)
    return replace(job, steps=math.ceil(finer * job.steps), paths=round(more * job.paths))


def _certificate(rates: Rates, policy: int) -> Certificate:
    own, dual = rates.rate(policy), rates.rate(DUAL)
    gap = rates.rate(DUAL, less=policy)
    return Certificate(own.value, _end(own, -1), _end(dual, +1), _end(replace(gap, value=max(gap.value, 0)), +1))


def _end(rate: Rate, side: int) -> float:
    end = rate.value + side * (SCORE * rate.standard_error + rate.grid_change + ROUNDING * abs(rate.value))
    return end if math.isfinite(end) else side * math.inf  # paths that overflow bound nothing
