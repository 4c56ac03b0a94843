import numpy as np
from numpy.testing import assert_allclose

import scapi
from scapi.numerics.fields.features import Features
from scapi.numerics.fields.field import Field
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.engine import run_loop
from scapi.portfolio.iteration.first_field import carried_over, warm_state
from scapi.workers.local import Worker


def two_factor_model(random):
    noise = random.normal(size=(2, 2))
    reversion = np.eye(2) + 0.2 * random.normal(size=(2, 2))
    market = scapi.Market(
        0, [0.05], [[0.04]], [[0.1, 0.1]], reversion, random.normal(size=2), noise @ noise.T, [[0, 0]]
    )
    return Dynamics.of(scapi.Problem(market, scapi.Investor(3, 1)))


def test_the_field_stays_the_same_gradient_in_the_factors_own_units():
    random = np.random.default_rng(0)
    old, new, z = two_factor_model(random), two_factor_model(random), random.normal(size=(9, 2))
    features = Features(random.normal(size=(5, 2)), random.normal(size=5))
    field = Field(np.array([0, 0.5]), 1.0, features, random.normal(size=(2, 8, 2)))
    moved = carried_over(field, old, new)
    assert_allclose(
        moved.at_time(0.3, new.whiten(z)) @ new.whitening, field.at_time(0.3, old.whiten(z)) @ old.whitening
    )


def test_a_warm_start_reaches_the_same_policy_sooner():
    changes = ["investor.horizon=10", "investor.risk_aversion=5", "solver.certificate_paths=256", "constraints.lower=0"]
    earlier = scapi.solve(scapi.load_problem("one-factor", changes), tolerance=1e-3).policy
    nearby = [*changes, "solver.tolerance=1e-3", "market.factor_mean=[0.01]", "market.mean_reversion=[[0.78]]"]
    problem = scapi.load_problem("one-factor", nearby)
    myopic = problem.with_settings(first_field="myopic")
    with Worker(problem, 1) as worker:
        cold, warm = run_loop(myopic, worker), run_loop(problem, worker, state=warm_state(problem, earlier))
    assert warm.status == "converged"
    assert warm.iterations < cold.iterations
    assert_allclose(warm.policy(), cold.policy(), atol=2e-3)
    assert warm_state(myopic, earlier) is None
    assert warm_state(scapi.load_problem("one-factor", ["investor.horizon=10"]), earlier) is None
