"""Shards are pure, cover the budget, and start where they should."""

import numpy as np
import pytest
from scipy.linalg import expm

from scapi.numerics.fields.features import Features
from scapi.numerics.fields.field import Field
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths import continuations as reduction
from scapi.portfolio.paths.continuations import Continuations, Estimates, place_anchors
from scapi.workers.local import Worker
from tests.problems import random_problem

PROBLEM = random_problem(1, 8, 2, horizon=2, constraints={"lower": 0, "upper": 0.25, "budget": {"max": 1}})


def job(anchors=1100, **changes):
    arguments = {"anchors": anchors, "paths": 4, "steps": 6, "seed": 0, "iterate": 1} | changes
    return Continuations(Field.zero(2.0, 2), np.array([0.0, 1.5]), **arguments)


def test_a_shard_does_not_depend_on_what_its_worker_did_before():
    with Worker(PROBLEM, 2) as busy, Worker(PROBLEM, 1) as fresh:
        shards, (alone,) = list(busy.map(job())), fresh.run(job(), [3])
    np.testing.assert_array_equal(alone.target, shards[3].target)
    assert [sum(len(shard.x) for shard in shards if shard.knot == knot) for knot in (0, 1)] == [1100, 1100]


@pytest.mark.parametrize("change", [{"seed": 1}, {"iterate": 2}])
def test_each_seed_and_iterate_has_its_own_anchors(change):
    with Worker(PROBLEM, 1) as worker:
        (first,), (second,) = worker.run(job(), [0]), worker.run(job(**change), [0])
    assert not np.isin(first.x, second.x).any()


def test_the_largest_budget_is_no_larger_a_shard():
    with Worker(PROBLEM, 1) as worker:
        (last,) = worker.run(job(10**10), [len(job(10**10)) - 1])
    assert len(last.x) == job().shard_anchors


def test_anchors_follow_the_factors_law_and_the_widened_stationary_law():
    market, model = PROBLEM.market, Dynamics.of(PROBLEM)
    x, broad = place_anchors(model, 0.7, 8192, np.random.default_rng(0))
    z = market.factor_mean + np.linalg.solve(model.whitening, x.T).T
    decay, stationary = expm(-0.7 * market.mean_reversion), market.stationary_covariance
    spread = np.sqrt(np.diag(stationary))
    laws = [
        (~broad, decay @ (PROBLEM.start - market.factor_mean), 1.1 * stationary - decay @ stationary @ decay.T),
        (broad, 0, 1.8**2 * stationary),
    ]
    for chosen, mean, covariance in laws:
        assert chosen.sum() == 4096
        assert np.abs((z[chosen].mean(axis=0) - market.factor_mean - mean) / spread).max() < 0.01
        assert np.abs((np.cov(z[chosen].T) - covariance) / np.outer(spread, spread)).max() < 0.02


@pytest.mark.parametrize("enough_shards", [2**14, 3])
def test_the_sums_of_a_reduction_are_those_of_its_anchors(monkeypatch, enough_shards):
    monkeypatch.setattr(reduction, "ENOUGH_SHARDS", enough_shards)
    whole, features = job(2700), Features(np.array([[0.5, -1.0]]), np.array([0.2]))
    rest = reduction.Reduction(whole, 1, features)
    with Worker(PROBLEM, 2) as worker:
        shards, sums = list(worker.map(whole)), list(worker.map(rest))
    assert len(sums) == (4 if enough_shards == 3 else 10)
    assert rest.path_steps == whole.path_steps - job(512).path_steps
    for knot in 0, 1:
        expected, parts = Estimates.joined(shards[2 + knot :: 2]).moments(features), sums[knot::2]
        assert {part.knot for part in parts} == {knot}
        assert sum(part.moments.points for part in parts) == expected.points == 2700 - 512
        np.testing.assert_allclose(sum(part.moments.products for part in parts), expected.products, atol=1e-9)
