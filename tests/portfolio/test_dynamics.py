"""The NumPy dynamics against their definitions, and each back end against them."""

import numpy as np
import pytest

from scapi.numerics.fields.features import Features
from scapi.numerics.fields.field import Field
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths.backends import open_backend
from scapi.portfolio.paths.schedule import tabulate
from scapi.problem import Constraints, Investor, Problem
from scapi.problem.relative_to import RelativeTo
from scapi.problem.settings import Sampling
from tests.problems import random_problem, with_rate_and_liability
from tests.risk_models import dense, risk_market

PROBLEMS = {
    "free": random_problem(0, 5, 3, 4.0),
    "box": random_problem(1, 5, 2, 0.8, constraints=Constraints(-0.05, 0.2), correlated=False),
    "dense": random_problem(2, 6, 3, 7.0, constraints=Constraints(0, 0.3, {"max": 1})),
}
PROBLEMS |= {f"{name}, with a rate and L": with_rate_and_liability(problem) for name, problem in PROBLEMS.items()}
PROBLEMS["risk model"] = Problem(risk_market(9), Investor(4, 2), Constraints(-0.1, 0.3, {"max": 1}, gross=1.2))


@pytest.fixture(params=PROBLEMS)
def problem(request):
    return PROBLEMS[request.param]


def test_the_parts_are_those_of_the_market_in_its_own_units(problem):
    model, market, gamma = Dynamics.of(problem), problem.market, problem.investor.risk_aversion
    random = np.random.default_rng(0)
    x, field = random.standard_normal((2, 7, model.factors))
    weights = random.standard_normal((7, model.assets))
    z, hedge, held = model.unwhiten(x), (1 - gamma) * field @ model.whitening, model.exposures(weights)

    # Itô's formula for wealth over L, whose shock is the portfolio's less L's.
    index = market.relative_to or RelativeTo("", 0.0, 0 * z[0], 0.0, 0 * weights[0], 0 * z[0])
    returns = market.excess_return + z @ market.loadings.T
    own, shared = np.sum(weights @ market.covariance * weights, axis=1), weights @ index.asset_covariance
    log_wealth = market.cash_rate(z) + np.sum(weights * returns, axis=1) - own / 2
    log_index = index.growth + z @ index.loadings - index.variance / 2
    growth = log_wealth - log_index + (1 - gamma) * (own - 2 * shared + index.variance) / 2
    slopes = weights @ market.loadings + market.cash_rate(np.eye(model.factors)) - market.risk_free - index.loadings
    cross = weights @ market.cross_covariance - index.factor_covariance
    tilt, returns = (
        (1 - gamma) * cross + hedge @ market.factor_covariance,
        returns - (1 - gamma) * index.asset_covariance,
    )
    np.testing.assert_allclose(model.growth(x, held), growth)
    np.testing.assert_allclose(model.growth_gradient(held) @ model.whitening, slopes)
    np.testing.assert_allclose(model.drift(held, field), tilt @ model.whitening.T)
    np.testing.assert_allclose(model.linear_term(x, field), returns + hedge @ market.cross_covariance.T)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_one_step_of_each_back_end_is_made_of_the_same_parts(problem, backend):
    """One Euler step without noise shows each part alone. The weights bring in the QP's linear term."""
    model, random, step = Dynamics.of(problem), np.random.default_rng(0), 0.5
    features = Features(random.standard_normal((4, model.factors)), random.standard_normal(4))
    guide = Field(
        np.zeros(1), model.horizon, features, 0.05 * random.standard_normal((1, features.size, model.factors))
    )
    x = random.standard_normal((9, model.factors))
    schedule = tabulate(model, guide, np.array([0, step]), sampling=Sampling(scheme="euler"))
    sums = open_backend(model, backend, "cpu").simulate(schedule, x, np.zeros((9, 1, model.factors), np.float32), True)

    field = guide.at_time(0.0, x)
    held = model.exposures(model.best_weights(x, field))
    guiding = model.chi * np.sum(field @ model.factor_covariance * field, axis=1) / 2
    for found, expected in (
        (sums.growth[:, 0] / step + guiding, model.growth(x, held)),
        (sums.adjoint[:, 0] / step, model.growth_gradient(held)),
        ((sums.states[:, 0, 1] - x) / step + x @ model.mean_reversion.T, model.drift(held, field)),
    ):
        assert np.abs(expected).max() > 1e-3
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_blend_under_a_risk_model_runs_as_under_its_matrix(backend):
    problem, random = PROBLEMS["risk model"], np.random.default_rng(0)
    models = map(Dynamics.of, (problem, Problem(dense(problem.market), problem.investor, problem.constraints)))
    features = Features(random.standard_normal((4, 2)), random.standard_normal(4))
    one, other = (Field(np.zeros(1), 2.0, features, each) for each in 0.1 * random.standard_normal((2, 1, 7, 2)))
    blend, x = Blend.of(one).toward(Blend.of(other), 0.4), random.standard_normal((9, 2))
    noise, times = random.standard_normal((9, 4, 2)).astype(np.float32), np.linspace(0, 2, 5)
    ours, theirs = (
        open_backend(model, name, "cpu").simulate(tabulate(model, one, times, policy=blend), x, noise)
        for model, name in zip(models, (backend, "numba"), strict=True)
    )
    np.testing.assert_allclose(ours.growth, theirs.growth, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(ours.adjoint, theirs.adjoint, rtol=1e-4, atol=1e-6)
