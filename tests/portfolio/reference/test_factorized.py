import numpy as np
import pytest

from scapi import InputError, reference
from scapi.problem import Investor, Problem
from tests.portfolio.reference.markets import BOX, mixed, points, rms, side_by_side
from tests.problems import one_asset_problem, random_market, random_problem
from tests.truth import OneFactorHJB, Riccati


def test_blocks_are_found_in_mixed_factors_and_each_is_solved_its_own_way():
    boxed = [one_asset_problem(4, 5, speed=0.3, correlation=correlation, **BOX) for correlation in (-0.8, 0.5)]
    free, idle = Problem(random_market(0, 3, 4), Investor(4, 5)), one_asset_problem(4, 5, sharpe=0, correlation=0)
    markets = [part.market for part in (*boxed, free, idle)]
    problem = side_by_side(markets, 4, 5, lower=[0, 0, *[-np.inf] * 3, 0], upper=[1, 1, *[np.inf] * 3, 0.25])
    (disguised, mix), (t, z) = mixed(problem), points(problem)
    exact = reference.solve(disguised)
    truths = {(0,): OneFactorHJB(boxed[0]), (1,): OneFactorHJB(boxed[1]), (2, 3, 4, 5): Riccati(free)}
    weights = np.hstack([*(truth.weights(t, z[:, own]) for own, truth in truths.items()), np.full((len(t), 1), 0.25)])
    rate = 0.02 + sum(truth.certainty_equivalent - 0.02 for truth in truths.values()) + 0.05 * 0.25 - 0.08 * 0.25**2
    assert exact.method == "factorized"
    assert rms(exact(t, z @ mix.T) - weights) < 3e-6
    assert exact.certainty_equivalent == pytest.approx(rate, abs=2e-6)
    with pytest.raises(InputError, match="off the reference's grid"):
        exact(0.0, mix @ (problem.start + 50 * np.eye(7)[1]))


def test_a_row_within_a_block_stays_with_it():
    group = {"name": "pair", "assets": ["asset_1", "asset_2"], "max": 0.5}
    problem = side_by_side([random_market(0, 2, 1), random_market(1, 2, 1)], 3, 2, lower=0, groups=[group])
    parts, whole, (t, z) = reference.factorized(problem), reference.hjb(problem), points(problem)
    assert parts(t, z)[:, :2].sum(axis=1).max() == pytest.approx(0.5)
    assert rms(parts(t, z) - whole(t, z)) < 1e-5
    assert parts.log_value(t, z) == pytest.approx(whole.log_value(t, z), abs=2e-5)


def pair(**constraints):
    return side_by_side([random_market(0, 2, 1), random_market(1, 2, 1)], 3, 2, **constraints)


@pytest.mark.parametrize("link", ["covariance", "loadings", "mean_reversion", "factor_covariance", "cross_covariance"])
def test_any_faint_link_joins_two_blocks(link):
    problem = pair(**BOX)
    given = {name: value for name, value in vars(problem.market).items() if name != "stationary_covariance"}
    given[link] = given[link].copy()
    given[link][0, -1] = 1e-6
    if link in ("covariance", "factor_covariance"):
        given[link][-1, 0] = 1e-6
    assert reference.choose(problem) == "factorized"
    assert reference.choose(Problem(type(problem.market)(**given), problem.investor, problem.constraints)) == "hjb"


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (random_problem(0, 3, 0, constraints=BOX), "merton"),
        (random_problem(0, 3, 5, constraints={"budget": {"min": 1, "max": 1}}), "riccati"),
        (pair(lower=0, budget={"max": 1}), "hjb"),
        (random_problem(0, 3, 3, constraints=BOX), "hjb"),
    ],
)
def test_auto_takes_the_cheapest(problem, method):
    assert reference.choose(problem) == reference.choose(problem, method) == method


@pytest.mark.parametrize(
    ("problem", "method", "message"),
    [
        (random_problem(0, 3, 1), "merton", "predict returns. Use riccati or hjb"),
        (random_problem(0, 3, 1, constraints=BOX), "riccati", "inequalities. Use hjb"),
        (random_problem(0, 3, 2, constraints=BOX), "factorized", "do not split.*Use hjb"),
        (random_problem(0, 3, 4), "hjb", "4 factors.*Use riccati"),
        (random_problem(0, 3, 0), "hjb", "0 factors.*Use merton"),
        (random_problem(0, 3, 4, constraints=BOX), "auto", "no reference applies.*4 factors.*certificate"),
        (side_by_side([random_market(0, 2, 4), random_market(1, 2, 1)], 3, 2, **BOX), "factorized", "block.*4 factors"),
        (random_problem(0, 3, 1), "grid", "no reference method 'grid'.*hjb"),
        ("fund.yaml", "auto", "not a str"),
    ],
)
def test_a_method_that_does_not_apply_says_why_and_what_does(problem, method, message):
    for ask in (reference.choose, reference.solve):
        with pytest.raises(InputError, match=message):
            ask(problem, method)
    if method in reference.__all__:
        with pytest.raises(InputError, match=message):
            getattr(reference, method)(problem)
