"""A risk model is read, checked and assumed over as its dense matrix is."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scapi.errors import InputError
from scapi.problem import Constraints, Investor, Market, Problem, dump_problem
from scapi.problem.differences import differing_keys
from tests.problem.builders import loaded
from tests.risk_models import benchmark_block, dense, risk_market

INVESTOR = Investor(4, 5)
FUND = """\
market:
  risk_free: 2%
  excess_return: {oil: 5%, bank: 4%}
  covariance:
    exposures: {bank: {market: 1.2}, tech: {market: 1.4}, oil: {energy: 1, market: 0.8}}
    covariance: {market: [0.02, 0.001], energy: [0.001, 0.01]}
    specific: {tech: 0.16, bank: 0.04, oil: 0.09}
investor: {risk_aversion: 4, horizon: 5}
"""


def refusal(build, *arguments, **keys):
    with pytest.raises(InputError) as error:
        build(*arguments, **keys)
    return str(error.value)


def changed(market, **parts):
    return Market(**market.stated() | {"covariance": market.stated()["covariance"] | parts})


def test_rows_by_name_leave_out_zeros_and_may_hold_other_assets(tmp_path):
    assert_allclose(loaded(tmp_path, FUND).market.covariance, [[0.1144, 0.0204], [0.0204, 0.0688]])
    assert loaded(tmp_path, FUND, "market.covariance.specific.oil=0.01").market.covariance.specific.tolist() == [
        0.01,
        0.04,
    ]


def test_frames_are_matched_by_name():
    market = risk_market(5, factors=0)
    model, assets = market.covariance, list(market.assets)
    block = {
        "exposures": pd.DataFrame(model.exposures, assets, model.factors).iloc[::-1, [1, 2, 0]],
        "covariance": pd.DataFrame(model.covariance, model.factors, model.factors).iloc[:, ::-1],
        "specific": pd.Series(model.specific, assets).iloc[[2, 0, 1, 4, 3]],
    }
    some = Market(0.02, pd.Series(0.05, ["A3", "A1"]), block)
    assert_allclose(some.covariance, dense(market).covariance[np.ix_([3, 1], [3, 1])])
    assert Market(0.02, np.zeros(5), block).assets == market.assets[::-1]
    assert "exposures: has no row for asset 'B'" in refusal(Market, 0.02, pd.Series(0.05, ["A3", "B"]), block)
    block["exposures"] = block["exposures"].drop(columns="R1")
    assert "has no column for risk factor 'R1'" in refusal(Market, 0.02, np.zeros(5), block)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("specific=null", "market.covariance.specific: is missing"),
        ("specifics=[1, 1]", "Did you mean 'specific'?"),
        ("specific.oil=0", "is 0 for asset 'oil', and must be positive"),
        ("specific.oil=1e-8", "at least 1e-06 of its whole variance"),
        ("specific.oil=30%", "looks like a volatility"),
        ("specific=[0.04]", "has 1 number, but the market has 2 assets"),
        ("exposures.oil.enrgy=1", "unknown risk factor 'enrgy'. Did you mean 'energy'?"),
        ("covariance.market=[0.02, 0]", "is not symmetric"),
        ("covariance.market=[0.00001, 0.001]", "risk factors 'market' and 'energy' have a correlation of 3.16"),
        ("covariance.market=[-0.02, 0.001]", "the variance of risk factor 'market' is -0.02"),
    ],
)
def test_a_fault_is_named(tmp_path, change, words):
    assert words in refusal(loaded, tmp_path, FUND, f"market.covariance.{change}")


def test_the_limit_on_assets_depends_on_the_form():
    assert "10,001 assets, and the limit is 10,000" in refusal(risk_market, 10_001)
    assert "For up to 10,000, give market.covariance as a risk model" in refusal(Market, 0, np.zeros(2001), [[1]])


def test_a_dump_loads_back_bit_for_bit_and_a_change_is_named(tmp_path):
    problem = Problem(risk_market(6), INVESTOR)
    again = loaded(tmp_path, dump_problem(problem))
    assert differing_keys(problem, again) == []
    assert again.market.covariance.factors == ("R0", "R1", "R2")
    other = loaded(tmp_path, dump_problem(problem), "market.covariance.specific.A2=0.5")
    assert differing_keys(problem, other) == ["market.covariance.specific"]


def test_the_joint_covariance_is_refused_just_where_the_matrix_is():
    market = risk_market(30)
    cross = market.cross_covariance
    edge = np.linalg.eigvalsh(cross.T @ np.linalg.solve(dense(market).covariance, cross))[-1] ** -0.5
    Market(**market.stated() | {"cross_covariance": edge * cross})
    beyond = {"cross_covariance": 1.0001 * edge * cross}
    assert "not positive semidefinite" in refusal(Market, **dense(market).stated() | beyond)
    assert "would explain over 100% of the shocks of factor" in refusal(Market, **market.stated() | beyond)


def test_a_rounded_benchmark_is_repaired_as_with_the_matrix_and_a_wrong_one_is_refused():
    market = risk_market(8)
    exact = benchmark_block(market, np.full(8, 1 / 8))
    rounded = {key: np.round(value, 5) for key, value in exact.items()}
    rounded["variance"] = np.floor(exact["variance"] * 1e5) / 1e5 - 1e-5
    ours, theirs = (Market(**each.stated(), relative_to=rounded).relative_to for each in (market, dense(market)))
    assert not np.array_equal(ours.asset_covariance, rounded["asset_covariance"])
    assert_allclose(ours.asset_covariance, theirs.asset_covariance, atol=1e-8)
    assert_allclose(ours.factor_covariance, theirs.factor_covariance, atol=1e-7)
    message = refusal(Market, **market.stated(), relative_to=exact | {"variance": 0.001})
    assert float(re.search(r"at least ([\d.]+),", message)[1]) == pytest.approx(exact["variance"], rel=1e-5)


@pytest.mark.parametrize("limits", [{}, {"budget": {"min": 1, "max": 1}}, {"lower": 0}])
def test_an_infinite_value_is_found_at_the_horizon_of_the_matrix(limits):
    market = risk_market(6)
    market = Market(**market.stated() | {"loadings": -4 * market.loadings})
    ours, theirs = (
        refusal(Problem, each, Investor(0.2, 50), Constraints(**limits)) for each in (market, dense(market))
    )
    assert "the value is infinite" in ours
    assert ours == theirs


@pytest.mark.parametrize("seed", range(12))
def test_the_least_tracking_error_is_that_of_the_matrix(seed):
    market, random = risk_market(12, factors=0, seed=seed), np.random.default_rng(seed)
    if seed % 3 == 0:
        market = changed(
            market, specific=np.r_[2e-6 * market.covariance.diagonal()[:4], market.covariance.specific[4:]]
        )
    benchmark = random.normal(1 / 12, 0.15, 12)

    def problem(market, most):
        limits = Constraints(
            lower=-0.05,
            upper=0.15,
            budget={"min": 1, "max": 1},
            groups=[{"assets": market.assets[:5], "max": 0.3}],
            linear=[{"coefficients": 100 * np.cos(np.arange(12)), "min": 0}],
            gross=1.02 if seed % 2 else None,
            tracking_error={"max": most, "benchmark": benchmark},
        )
        return Problem(market, INVESTOR, limits).polyhedron

    message = refusal(problem, market, 1e-4)
    assert message == refusal(problem, dense(market), 1e-4)
    limits = problem(market, re.search(r"Raise it to (\S+)", message)[1])
    levels, (low, high) = limits.levels(limits.point), limits.sides
    assert np.max(np.maximum(low - levels, levels - high) / limits.scales) < 1e-10


@pytest.mark.parametrize("own_variance", [None, 0, 1e-4, 1e-2])
def test_assumptions_give_the_market_that_they_give_over_the_matrix(own_variance):
    market = risk_market(6)
    if own_variance is not None:
        market = Market(**market.stated(), relative_to=benchmark_block(market, np.arange(6) / 15, own_variance))
    views = {"volatility": {"A1": 0.5, "A4": 0.1}, "compound_return": {"A1": 0.06}, "predictability": 0.5}
    ours, theirs = (Problem(each, INVESTOR, assumptions=views).market for each in (market, dense(market)))
    assert_array_equal(ours.covariance.covariance, market.covariance.covariance)
    assert_allclose(ours.joint_covariance(), theirs.joint_covariance(), atol=1e-14)
    assert_allclose(ours.excess_return, theirs.excess_return)
    for key in ("growth", "variance", "asset_covariance", "factor_covariance") * (own_variance is not None):
        assert_allclose(getattr(ours.relative_to, key), getattr(theirs.relative_to, key))


def test_stated_correlations_are_refused():
    message = refusal(Problem, risk_market(3), INVESTOR, assumptions={"correlation": {"A0": {"A1": 0.2}}})
    assert message.startswith("assumptions.correlation: a risk model's correlations follow from its factors")


def test_no_check_takes_the_memory_of_a_matrix():
    count = 4000
    market, benchmark = risk_market(count), np.random.default_rng(0).dirichlet(np.full(count, 0.1))
    tracked = Constraints(0, 0.004, {"min": 1}, gross=1.2, tracking_error={"max": 0.01, "benchmark": benchmark})
    Problem(risk_market(3), INVESTOR, Constraints(0, tracking_error={"max": 0.3, "benchmark": [-0.1, 1, 1]}))  # imports
    tracemalloc.start()
    try:
        market = Market(**market.stated(), relative_to=benchmark_block(market, benchmark))
        dump_problem(Problem(market, INVESTOR, tracked, assumptions={"volatility": {"A1": 0.5}}))
        Problem(market, Investor(0.9, 1), Constraints(budget={"min": 1, "max": 1}))
        assert tracemalloc.get_traced_memory()[1] < 8 * count**2 / 10
    finally:
        tracemalloc.stop()
