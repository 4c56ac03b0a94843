"""`risk_free_loadings`, `relative_to` and `spending`, as a user writes, changes and stores them."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import yaml

from scapi.problem import Constraints, Investor, Market, Problem, dump_problem
from scapi.problem.differences import described, differing_keys
from tests.problem.builders import FUND, loaded, market_arguments, portfolio_index, refusal

PENSION = FUND.replace(
    "investor: {risk_aversion: 5, horizon: 10}",
    """\
  risk_free_loadings: [0.01, 1]
  relative_to:
    name: "CPI: all items"
    growth: 2%
    loadings: [0.02, 0.6]
    variance: 1e-4
    asset_covariance: {bonds: -0.0002}
investor: {risk_aversion: 5, horizon: 10, spending: {discount: 3%, bequest: 25}}""",
)
MERTON = """\
market:
  risk_free: 2%
  excess_return: [5%]
  covariance: [[0.04]]
  relative_to: {variance: 0.01, asset_covariance: [0.01]}
investor: {risk_aversion: 3, horizon: 5, spending: {rate: 4.5%}}
"""


@pytest.mark.parametrize("text", [PENSION, MERTON], ids=["pension", "merton"])
def test_dumps_and_pickles_keep_every_bit(tmp_path, text):
    problem = loaded(tmp_path, text)
    dump, copy = dump_problem(problem), pickle.loads(pickle.dumps(problem))
    assert dump_problem(loaded(tmp_path, dump)) == dump == dump_problem(copy)
    assert not differing_keys(problem, loaded(tmp_path, dump))
    assert yaml.safe_load(dump)["market"]["relative_to"]["name"] == problem.market.relative_to.name
    assert not copy.market.relative_to.asset_covariance.flags.writeable


def test_a_problem_without_them_does_not_mention_them(tmp_path):
    assert not re.search("relative_to|spending|risk_free_loadings", dump_problem(loaded(tmp_path, FUND)))


@pytest.mark.parametrize(
    ("change", "key", "value"),
    [
        ("market.risk_free_loadings.dp=0", "market.risk_free_loadings", [0, 1]),
        ("market.relative_to.loadings.term=0.5", "market.relative_to.loadings", [0.02, 0.5]),
        ("market.relative_to.asset_covariance.gold=1e-4", "market.relative_to.asset_covariance", [0, -2e-4, 1e-4]),
        ("market.relative_to.factor_covariance.term=1e-5", "market.relative_to.factor_covariance", [0, 1e-5]),
        ("market.relative_to.growth=3%", "market.relative_to.growth", 0.03),
        ("investor.spending.bequest=null", "investor.spending.bequest", 0),
    ],
)
def test_set_changes_one_entry_and_the_difference_names_it(tmp_path, change, key, value):
    found = changed = loaded(tmp_path, PENSION, change)
    for name in key.split("."):
        found = getattr(found, name)
    assert np.array_equal(found, value)
    assert differing_keys(loaded(tmp_path, PENSION), changed) == [key]


def test_set_adds_removes_and_switches(tmp_path):
    added = loaded(tmp_path, FUND, "market.relative_to.loadings.term=0.5", "market.risk_free_loadings.term=1").market
    assert (added.relative_to.loadings.tolist(), added.risk_free_loadings.tolist()) == ([0, 0.5], [0, 1])
    removed = ["market.relative_to=null", "market.risk_free_loadings=null", "investor.spending=null"]
    assert not differing_keys(loaded(tmp_path, PENSION, *removed), loaded(tmp_path, FUND))
    optimal, fixed = loaded(tmp_path, PENSION), loaded(tmp_path, PENSION, "investor.spending={rate: 4%}")
    assert fixed.investor.spending.stated() == {"rate": 0.04}
    assert described("investor.spending.rate", optimal, fixed) == "investor.spending.rate (was unset, now 0.04)"
    back = loaded(tmp_path, MERTON, "investor.spending.rate=null", "investor.spending.discount=2%")
    assert back.investor.spending.stated() == {"discount": 0.02, "bequest": 0}


def test_pandas_objects_are_aligned_by_label():
    arguments = market_arguments()
    index = portfolio_index(arguments, [0.6, 0.4, 0, 0])
    labelled = index | {
        "loadings": pd.Series(index["loadings"], arguments["factors"])[::-1],
        "asset_covariance": pd.Series(index["asset_covariance"], arguments["assets"])[::-1],
    }
    market = Market(**arguments, risk_free_loadings=pd.Series({"f1": 0.1}), relative_to=labelled)
    assert market.risk_free_loadings.tolist() == [0, 0.1]
    for key, value in index.items():
        assert np.array_equal(getattr(market.relative_to, key), value)


@pytest.mark.parametrize("digits", [3, 4, 6])
@pytest.mark.parametrize("seed", range(6))
def test_a_portfolio_of_the_assets_may_be_typed_to_a_few_digits(seed, digits):
    arguments = market_arguments(seed=seed)
    exact = portfolio_index(arguments, [0.6, 0.4, 0, 0])
    rounded = np.vectorize(lambda number: float(f"{number:.{digits}g}"))
    market = Market(**arguments, relative_to={key: rounded(exact[key]) for key in exact if key != "name"})
    shared = np.r_[market.relative_to.asset_covariance, market.relative_to.factor_covariance]
    assert shared @ np.linalg.solve(market.joint_covariance(), shared) <= market.relative_to.variance * (1 + 1e-6)
    np.testing.assert_allclose(shared[:4], exact["asset_covariance"], atol=0.3 * 10.0**-digits)


def test_a_repair_of_l_is_said_and_goes_no_further_than_its_digits(caplog):
    def market(variance, covariance):
        return Market(0.02, [0.05], [[0.04]], relative_to={"variance": variance, "asset_covariance": [covariance]})

    assert market(0.0123, 0.0222).relative_to.asset_covariance == pytest.approx((0.04 * 0.0123) ** 0.5)
    assert "only by their rounding" in caplog.text
    assert "would be 1.001" in refusal(market, 0.012301, 0.022201)
    assert "would be 1.01" in refusal(market, 0.01, 0.0202)


def test_a_benchmark_without_its_factor_covariance_is_told_it():
    arguments = market_arguments()
    index = portfolio_index(arguments, [0.6, 0.4, 0, 0])
    implied = index.pop("factor_covariance")
    message = refusal(Market, **arguments, relative_to=index)
    assert yaml.safe_load(re.search(r"would be (\[.*\])", message)[1]) == pytest.approx(implied, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "change", "words"),
    [
        (PENSION, "market.relative_to.asset_covariance.stocks=0.003", "correlation with asset 'stocks' would be 1.5"),
        (PENSION, "market.relative_to.variance=0", "market.relative_to: its covariances are impossible"),
        (PENSION, "market.relative_to.variance=-1", "market.relative_to.variance: must be between 0 and"),
        (PENSION, "market.relative_to.growth=2", "market.relative_to.growth: L's growth has a long-run mean of 200"),
        (PENSION, "market.relative_to.loadings.tbl=1", "market.relative_to.loadings: unknown factor 'tbl'"),
        (PENSION, "market.relative_to.volatility=1%", "market.relative_to.volatility: unknown key"),
        (PENSION, "market.relative_to=inflation", "expected `key: value` pairs"),
        (PENSION, "market.risk_free=3", "market.risk_free: the rate of cash has a long-run mean of 301"),
        (PENSION, "market.risk_free_loadings=[1]", "has 1 number, but the market has 2 factors"),
        (PENSION, "investor.spending.bequest=-1", "investor.spending.bequest: must be between 0 and"),
        (PENSION, "investor.spending.rate=4%", "has both kinds of spending: rate, and discount and bequest"),
        (PENSION, "investor.spending.discount=3", "Write 3% a year as 0.03 or 3%"),
        (PENSION, "investor.spending.discount=null", "has neither discount nor rate"),
        (PENSION, "investor.spending=4%", "does not say which kind of spending"),
        (MERTON, "investor.spending.rate=4.5", "Write 4.5% as 0.045 or 4.5%"),
        (MERTON, "market.risk_free_loadings=[1]", "needs factors, and the market has none"),
        (MERTON, "market.relative_to.loadings=[1]", "Remove the key"),
        (MERTON, "solver.law=physical", "solver.law: physical paths do not carry the shocks of market.relative_to"),
    ],
    ids=lambda value: value[:40] if "\n" not in value else "",
)
def test_bad_input_names_the_key_and_the_fix(tmp_path, text, change, words):
    assert words in refusal(loaded, tmp_path, text, change)


def test_empty_loadings_do_not_lift_the_limit_on_cash():
    assert "market.risk_free: must be between" in refusal(Market, 3, [0.05], [[0.04]], risk_free_loadings=[])


@pytest.mark.parametrize(
    "setting",
    [
        *({"recipe": "paper"}, {"law": "tilted"}, {"control_variate": False}, {"tangent": "open"}),
        *({"field": "quadratic"}, {"outside": "clamp"}, {"warp": 0.5}, {"warp_coupling": 0.2}),
        *({"evaluation": "pooled"}, {"damping": "action"}, {"gain": "certificate"}, {"output": "actions"}),
    ],
    ids=str,
)
def test_the_papers_settings_are_refused_only_with_optimal_spending(tmp_path, setting):
    message = refusal(loaded(tmp_path, PENSION).with_settings, **setting)
    assert message.startswith(f"solver.{next(iter(setting))}: ")
    assert "investor.spending" in message
    fixed = loaded(tmp_path, PENSION, "investor.spending={rate: 4%}").with_settings(**setting)
    assert fixed.solver.model_dump(exclude_unset=True) == setting


@pytest.mark.parametrize("spending", [None, {"rate": 0.04}, {"discount": 0.2}, {"discount": 0.03, "bequest": 10}])
def test_the_new_keys_leave_the_critical_horizon_where_it_is(spending):
    """They add terms to log F that are at most linear in z, and it is the quadratic one that explodes."""
    index = {"loadings": [0.1], "variance": 0.01, "asset_covariance": [0.01]}

    def problem(horizon, loading=0.3, limits=None, **keys):
        market = Market(0.02, [0.05], [[0.04]], loading, 0.3, 0, 0.09, [0.0], **keys)
        return Problem(market, Investor(0.4, horizon, spending=spending if keys else None), limits)

    keys = {"risk_free_loadings": [0.05], "relative_to": index}
    message = refusal(problem, 50)
    assert "the value is infinite" in message
    assert refusal(problem, 50, **keys) == message
    critical = float(re.search(r"about (\S+) years", message)[1])
    for finite in (
        problem(0.99 * critical, **keys),
        problem(50, 0, **keys),
        problem(50, limits=Constraints(0, 1), **keys),
    ):
        assert finite.market.relative_to.variance == 0.01
