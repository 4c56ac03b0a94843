"""Runs of over a hundred assets, which aim at a certified loss and stop there."""

from dataclasses import replace

import numpy as np
import pytest

from experiments.sizes.mandates import mandate
from scapi import Constraints, Market, Problem
from scapi.loop.streams import Purpose
from scapi.portfolio.analysis.sampling import solves_within
from scapi.portfolio.certificate import certify
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.engine import PortfolioEngine, run_loop
from scapi.portfolio.iteration.samples import valuation_for
from scapi.portfolio.paths.valuation import Valued
from scapi.portfolio.policy import Policy
from scapi.workers.local import Worker
from tests.problems import one_asset_problem
from tests.truth import OneFactorHJB

CLONES = 120
MILD = one_asset_problem(5, 10, lower=0, upper=1)
STRONG = one_asset_problem(10, 20, sharpe=0.3, speed=0.1, correlation=-0.95, lower=0, upper=1)


def cloned(single, **settings):
    """The one asset as an equal mix of many uncorrelated ones. The optimum is the same, and the QP is only a clip."""
    market, limits = single.market.stated(), single.polyhedron
    market |= {key: np.repeat(market[key], CLONES, axis=0) for key in ("excess_return", "loadings", "cross_covariance")}
    market |= {"assets": None, "covariance": CLONES * single.market.covariance.item() * np.eye(CLONES)}
    box = Constraints(lower=limits.lower.item() / CLONES, upper=limits.upper.item() / CLONES)
    return Problem(Market(**market), single.investor, box, single.solver).with_settings(**settings)


def solved(problem, state=None):
    with Worker(problem, 2) as worker:
        return run_loop(problem, worker, state=state)


def true_error(result, truth):
    random = np.random.default_rng(0)
    points = random.uniform(0, result.policy.horizon, 500), random.standard_normal((500, 1))
    return np.sqrt(np.mean((result.policy(*points) - truth.weights(*points) / CLONES) ** 2))


@pytest.mark.parametrize("single", [MILD, STRONG])
def test_a_default_run_is_certified_to_a_tenth_of_a_basis_point_in_fewer_path_steps(single):
    result, truth = solved(cloned(single)), OneFactorHJB(single)
    certificate = result.certainty_equivalent
    assert result.status == "converged"
    assert certificate.gap <= 1e-5
    assert certificate.lower <= truth.certainty_equivalent <= certificate.upper
    assert true_error(result, truth) < result.tolerance
    assert result.path_steps < solved(single).path_steps / 3


def test_a_tolerance_is_still_pursued():
    default, asked = solved(cloned(MILD)), solved(cloned(MILD, tolerance=2e-6))
    assert asked.tolerance == 2e-6 < default.weight_error < default.tolerance
    assert max(asked.weight_error, true_error(asked, OneFactorHJB(MILD))) < 1.25 * asked.tolerance


def test_a_plateau_whose_certified_loss_is_too_large_has_not_converged():
    result = solved(cloned(STRONG, field="affine", anchors=64, knots=4, steps=24))
    assert 1e-5 < result.certainty_equivalent.gap < np.inf
    assert (result.status, result.ending) == ("not_converged", "work")


def test_the_small_certificate_covers_the_myopic_policys_true_loss_at_every_seed():
    def myopic(z):
        return np.clip((0.05 + 0.04 * z) / (5 * 0.04), 0, 1)

    loss = OneFactorHJB(MILD).certainty_equivalent - OneFactorHJB(MILD, rule=myopic).certainty_equivalent
    problem = cloned(MILD)
    policy = solved(problem).policy
    with Worker(problem, 2) as worker:
        for seed in range(20):
            own, theirs, _ = certify(policy.model, policy.field, 8, problem.with_settings(seed=seed).solver, worker)
            assert loss <= theirs.gap < 1.3 * loss
            assert own.gap <= 1e-5


def test_a_risk_model_gives_the_policy_of_its_matrix():
    dense, risk = (solved(mandate(101, 2, styles=2, as_risk_model=form)) for form in (False, True))
    assert dense.status == risk.status == "converged"
    assert (dense.path_steps, dense.tolerance) == (risk.path_steps, risk.tolerance)
    z = np.random.default_rng(0).standard_normal((20, 2))
    np.testing.assert_allclose(risk.policy(1.0, z), dense.policy(1.0, z), atol=dense.tolerance / 10)


def test_only_past_a_hundred_assets_is_the_first_budget_small():
    few, many = (PortfolioEngine(mandate(assets, 5)).start().budget for assets in (100, 101))
    assert (few.anchors, few.features, few.knots) == (512, 40, 8)
    assert (many.anchors, many.features, many.knots) == (128, 15, 4)


def test_a_state_with_the_budget_of_an_older_release_goes_on():
    problem = cloned(MILD)
    state = PortfolioEngine(problem).start()
    result = solved(problem, replace(state, budget=PortfolioEngine(MILD).start().budget, work=1.0))
    assert (result.status, result.iterates[0].anchors) == ("converged", 512)


def test_a_small_sample_is_shared_out():
    model = Dynamics.of(cloned(MILD))
    assert len(valuation_for(model)((Valued(model.zero_field()),), 512, 24, 0, Purpose.CERTIFICATE)) == 4


def test_the_samples_of_a_risk_model_shrink_with_the_assets_and_not_with_their_square():
    def solves(assets):
        problem = mandate(assets, 1, as_risk_model=True)
        model, market = Dynamics.of(problem), problem.market
        return solves_within(Policy(market.assets, market.factors, problem.start, model, model.zero_field()), 1)

    assert 3 < solves(500) / solves(2000) < 4
