"""The certificate against exact certainty equivalents."""

from dataclasses import replace

import numpy as np
import pytest

from scapi.loop.streams import Purpose
from scapi.numerics.fields.field import Field
from scapi.portfolio.certificate import certify
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths.valuation import DUAL, POLICY, Valuation, Valued, estimate_rates
from scapi.workers.local import Worker
from tests.exact_fields import exact_field
from tests.problems import one_asset_problem, random_problem
from tests.truth import OneFactorHJB, Riccati


def certificates(problem, field, seeds, **settings):
    model = Dynamics.of(problem)
    with Worker(problem, 2) as worker:
        return [
            certify(model, field, 8, problem.with_settings(seed=seed, **settings).solver, worker)[:2] for seed in seeds
        ]


@pytest.mark.parametrize("risk_aversion", [0.7, 1, 5])
def test_the_intervals_cover_the_truth_at_every_seed(risk_aversion):
    problem = random_problem(4, 3, 2, risk_aversion=risk_aversion, horizon=2)
    riccati = Riccati(problem)
    best, myopic_rate = riccati.certainty_equivalent, Riccati(problem, myopic=True).certainty_equivalent
    found = certificates(problem, exact_field(Dynamics.of(problem), riccati), range(25), certificate_paths=512)
    for own, myopic in found:
        assert own.lower <= best <= own.upper
        assert own.upper - own.lower < 3e-4
        assert own.gap < 5e-6
        assert myopic.lower <= myopic_rate + 1e-12
        assert best - myopic_rate <= myopic.gap + 1e-12
    assert len({own.estimate for own, _ in found}) == len(found)


def test_the_standard_error_is_the_spread_over_seeds():
    problem = random_problem(5, 3, 2, risk_aversion=3, horizon=2)
    model, truth = Dynamics.of(problem), Riccati(problem, myopic=True).certainty_equivalent
    jobs = [Valuation((Valued(Field.zero(2.0, 2)),), 1024, 12, seed, Purpose.CERTIFICATE) for seed in range(200)]
    with Worker(problem, 2) as worker:
        rates = [estimate_rates(model, worker.map(job)) for job in jobs]
    scores = [(rate.value - truth) / rate.standard_error for rate in (each.rate(POLICY) for each in rates)]
    assert abs(np.mean(scores)) < 0.3
    assert np.std(scores) == pytest.approx(1, abs=0.15)
    gaps = [each.rate(DUAL, less=POLICY) for each in rates]
    assert np.std([gap.value for gap in gaps]) == pytest.approx(np.mean([gap.standard_error for gap in gaps]), rel=0.2)


def test_under_constraints_a_zero_field_certifies_the_myopic_policy():
    problem = one_asset_problem(risk_aversion=5, horizon=8, lower=0, upper=1)
    best = OneFactorHJB(problem).certainty_equivalent
    ((own, myopic),) = certificates(problem, Field.zero(8.0, 1), [0])
    assert own == myopic
    loss = best - own.estimate
    assert loss > 5e-4
    assert own.lower < best < own.upper
    assert loss < own.gap < 3 * loss


def test_a_wrong_field_is_not_certified_as_good():
    problem = random_problem(4, 3, 2, risk_aversion=5, horizon=4)
    riccati = Riccati(problem)
    field = exact_field(Dynamics.of(problem), riccati)
    ((own, _),) = certificates(problem, replace(field, coefficients=1.5 * field.coefficients), [0])
    assert own.gap > riccati.certainty_equivalent - own.estimate > 5e-5
    assert own.lower < riccati.certainty_equivalent < own.upper


def test_paths_that_overflow_bound_nothing():
    problem = random_problem(4, 3, 2, risk_aversion=5, horizon=4)
    field = exact_field(Dynamics.of(problem), Riccati(problem))
    ((own, _),) = certificates(problem, replace(field, coefficients=-1e9 * field.coefficients), [0])
    assert (own.lower, own.upper, own.gap) == (-np.inf, np.inf, np.inf)
