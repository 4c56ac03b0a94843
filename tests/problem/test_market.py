import dataclasses
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest

from scapi.errors import InputError
from scapi.problem import Investor, Market, Problem
from scapi.problem.market import MARKET_KEYS
from tests.problem.builders import in_units, market_arguments, refusal

ARRAYS = [key for key, value in market_arguments().items() if isinstance(value, np.ndarray)]
UNITS = [(1, 1), (1e-6, 1e5)]


def eight_digits(values):
    return np.vectorize(lambda value: float(f"{value:.8g}"))(values)


def test_the_table_of_keys_lists_the_arguments_and_gives_their_shapes():
    arguments, market = inspect.signature(Market).parameters, Market(**market_arguments(), risk_free_loadings=[0, 0.1])
    assert {key.name for key in MARKET_KEYS} == set(arguments)
    assert {field.name for field in dataclasses.fields(Market) if field.init} == set(arguments)
    for key in MARKET_KEYS:
        assert (key.needed == "always") == (arguments[key.name].default is inspect.Parameter.empty)
        if key.axes:
            assert getattr(market, key.name).shape == tuple(len(getattr(market, axis)) for axis in key.axes)


def test_a_merton_market_has_empty_factor_arrays_and_default_names():
    market = Market(0.02, [0.05, 0.01], np.diag([0.04, 0.01]))
    assert (market.assets, market.factors) == (("asset_1", "asset_2"), ())
    assert market.loadings.shape == market.cross_covariance.shape == (2, 0)
    assert market.mean_reversion.shape == market.stationary_covariance.shape == (0, 0)
    assert dataclasses.replace(market, risk_free=0.03).factor_mean.shape == (0,)


def test_pandas_objects_are_aligned_by_label():
    plain = market_arguments()
    a, f = plain["assets"], plain["factors"]
    market = Market(
        risk_free=0.02,
        excess_return=pd.Series(plain["excess_return"], a),
        covariance=pd.DataFrame(plain["covariance"], a, a).iloc[[2, 0, 3, 1], ::-1],
        loadings=pd.DataFrame(plain["loadings"], a, f).iloc[::-1, ::-1],
        mean_reversion=pd.DataFrame(plain["mean_reversion"], f, f).iloc[::-1],
        factor_mean=pd.Series(plain["factor_mean"], f),
        factor_covariance=pd.DataFrame(plain["factor_covariance"]),
        cross_covariance=pd.DataFrame(plain["cross_covariance"], a, f).iloc[:, ::-1],
    )
    assert (market.assets, market.factors) == (tuple(a), tuple(f))
    for key in ARRAYS:
        np.testing.assert_allclose(getattr(market, key), plain[key], rtol=1e-13)
    start = pd.Series({"f1": 0.2, "f0": 0.1})
    assert Problem(market, Investor(2, 1, start)).start.tolist() == [0.1, 0.2]


def test_integer_labels_are_names_even_when_they_count_from_zero():
    market = Market(0, pd.Series([0.01, 0.02], [1, 0]), pd.DataFrame(np.diag([0.04, 0.09])))
    assert market.assets == ("1", "0")
    assert np.diag(market.covariance).tolist() == [0.09, 0.04]


def test_a_matrix_with_one_row_or_column_may_be_flat():
    market = Market(0, [0.05, 0.01], np.eye(2), [0.1, 0.2], 0.5, 0, 0.01, [0, 0])
    assert market.loadings.tolist() == [[0.1], [0.2]]
    market = Market(0, 0.05, 0.04, [0.1, 0.2], np.eye(2), [0, 0], np.eye(2), [0, 0])
    assert market.loadings.tolist() == [[0.1, 0.2]]


def test_a_market_is_immutable_even_after_pickling():
    arguments = market_arguments()
    market = Market(**arguments)
    arguments["excess_return"][0] = 9
    assert market.excess_return[0] < 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        market.risk_free = 0
    for copy in (market, pickle.loads(pickle.dumps(market))):
        assert not any(getattr(copy, key).flags.writeable for key in ARRAYS)


@pytest.mark.parametrize("units", UNITS)
def test_the_stationary_covariance_solves_its_equation_in_any_units(units):
    plain = market_arguments()
    k, one = plain["mean_reversion"], np.eye(2)
    exact = np.linalg.solve(np.kron(k, one) + np.kron(one, k), plain["factor_covariance"].ravel()).reshape(2, 2)
    found = Market(**in_units(plain, units)).stationary_covariance
    np.testing.assert_allclose(found / np.outer(units, units), exact, rtol=1e-11)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("seed", range(5))
def test_factors_spanned_by_the_assets_are_legal_when_rounded(units, seed):
    plain = market_arguments(assets=20, seed=seed)
    plain["factor_covariance"] = plain["cross_covariance"].T @ np.linalg.solve(
        plain["covariance"], plain["cross_covariance"]
    )
    plain = in_units(plain, units)
    rounded = plain | {key: eight_digits(plain[key]) for key in ARRAYS}
    assert Market(**rounded).factors == ("f0", "f1")
    too_much = rounded | {"cross_covariance": rounded["cross_covariance"] * 1.0001}
    assert "joint covariance of returns and factors is not positive semidefinite" in refusal(Market, **too_much)


@pytest.mark.parametrize("units", UNITS)
def test_a_noiseless_factor_is_legal_only_if_another_drives_it(units):
    plain = market_arguments() | {"factor_covariance": np.diag([0.04, 0]), "cross_covariance": np.zeros((4, 2))}
    driven = in_units(plain | {"mean_reversion": np.array([[1, 0], [-1, 1]])}, units)
    exact = np.array([[0.02, 0.01], [0.01, 0.01]]) * np.outer(units, units)
    np.testing.assert_allclose(Market(**driven).stationary_covariance, exact)
    assert "no noise reaches factor 'f1'" in refusal(Market, **in_units(plain | {"mean_reversion": np.eye(2)}, units))


def test_collinear_factors_are_named():
    noise = np.array([[1, 0, 200], [0, 1, 0], [200, 0, 40_000]]) * 1e-4
    changes = {"factor_covariance": noise, "cross_covariance": np.zeros((4, 3)), "mean_reversion": np.eye(3)}
    assert "factors 'f0' and 'f2' are collinear" in refusal(Market, **market_arguments(factors=3) | changes)


def test_one_set_of_collinear_assets_is_named_though_there_are_two():
    plain = market_arguments(assets=30)
    holdings = np.eye(30)
    holdings[17] = 0.6 * holdings[3] + 0.4 * holdings[8]
    holdings[25] = holdings[1] - holdings[2] + holdings[20]
    covariance = eight_digits(holdings @ plain["covariance"] @ holdings.T)
    assert "assets 'a3', 'a8' and 'a17' are collinear" in refusal(Market, **plain | {"covariance": covariance})


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize(
    ("reversion", "culprit"),
    [([[0.5, 3], [0, -0.1]], "factor 'f1'"), ([[0, 0], [1, 1]], "factor 'f0'"), ([[0, 1], [-1, 0]], "'f0' and 'f1'")],
)
def test_a_factor_that_does_not_revert_is_named(units, reversion, culprit):
    arguments = in_units(market_arguments() | {"mean_reversion": np.array(reversion)}, units)
    assert f"{culprit} would not revert" in refusal(Market, **arguments)


@pytest.mark.parametrize(
    ("key", "place", "value", "expected"),
    [
        ("covariance", (0, 2), 0.03, "market.covariance: is not symmetric: assets 'a0' and 'a2'"),
        ("covariance", (1, 1), -0.04, "the variance of asset 'a1' is -0.04"),
        ("covariance", (1, 1), 0, "Remove a riskless asset"),
        ("covariance", (1, 1), 1e-8, "is not positive semidefinite"),
        ("covariance", (3, 1), np.nan, "the row of asset 'a3' has NaN at asset 'a1'"),
        ("factor_covariance", (1, 1), -1, "the variance of factor 'f1' is -1"),
        ("factor_covariance", (1, 1), 0, "is not zero for factor 'f1'"),
        ("cross_covariance", (2, 1), 0.5, "asset 'a2' and factor 'f1' have a correlation of"),
        ("excess_return", 2, 1e300, "market.excess_return: has 1e+300 at asset 'a2'"),
        ("excess_return", 2, 500, "asset 'a2' has a long-run mean"),
        ("loadings", (2, 0), 1e9, "market.loadings: the expected excess return of asset 'a2'"),
        ("mean_reversion", (0, 0), 1e7, "the speed of factor 'f0'"),
    ],
)
def test_a_bad_entry_is_named(key, place, value, expected):
    arguments = market_arguments()
    arguments[key][place] = value
    assert expected in refusal(Market, **arguments)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"excess_return": [0.1] * 3}, "market.excess_return: has 3 numbers, but the market has 4 assets"),
        ({"excess_return": [0.1, True, 0.1, 0.1]}, "at asset 'a1': True is not a number"),
        ({"excess_return": np.ones(4, bool)}, "True is not a number"),
        ({"excess_return": np.ones(4, complex)}, "is not a number"),
        ({"excess_return": pd.Series(0.1, ["a0", "a1", "a2"])}, "has no number for asset 'a3'"),
        ({"excess_return": pd.Series(0.1, ["a0", "a1", "a2", "A3"])}, "unknown asset 'A3'. Did you mean 'a3'?"),
        ({"loadings": np.zeros((2, 4))}, "market.loadings: has 2 rows, but the market has 4 assets"),
        ({"loadings": np.zeros((4, 2, 2))}, "is not a number"),
        ({"assets": ["a", "b", "a", "c"]}, "market.assets: repeats the name 'a'"),
        ({"assets": range(2001)}, "there are 2,001 assets, and the limit is 2,000"),
        ({"assets": []}, "there are no assets"),
        ({"factors": range(33)}, "there are 33 factors, and the limit is 32"),
        ({"factor_mean": None, "loadings": None}, "loadings and factor_mean are missing"),
        ({"risk_free": 2}, "Write 2% a year as 0.02"),
    ],
)
def test_a_bad_argument_is_named(changes, expected):
    assert expected in refusal(Market, **market_arguments() | changes)


def test_a_single_column_frame_is_a_vector():
    means = pd.DataFrame({"mean": [0.01, 0.05]}, index=["bonds", "stocks"])
    covariance = pd.DataFrame(np.diag([0.04, 0.01]), index=["stocks", "bonds"], columns=["stocks", "bonds"])
    market = Market(0.02, means, covariance)
    assert dict(zip(market.assets, market.excess_return, strict=True)) == {"stocks": 0.05, "bonds": 0.01}
    with pytest.raises(InputError, match="excess_return: has 2 columns"):
        Market(0.02, means.assign(spread=0.1), covariance)
