"""Whole runs on a risk model: they give what its matrix gives, and never form it."""

import shutil
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scapi
from scapi.outputs.comparison.settings import differences, flatten
from scapi.outputs.folders.portfolio import digest
from scapi.portfolio.backtest.refit import equal_weights
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.reference.blocks import split
from scapi.problem.risk_model import RiskModel
from tests.portfolio.backtest.support import write_files
from tests.risk_models import benchmark_block, dense, risk_market

QUICK = {"certificate_paths": 256, "knots": 3, "anchors": 64, "features": 3, "tolerance": 0.01}


def mandate(market, **limits):
    count = len(market.assets)
    groups = [{"assets": market.assets[::2], "max": 0.4}]
    constraints = scapi.Constraints(**{"lower": 0, "upper": 3 / count, "budget": {"max": 1}, "groups": groups} | limits)
    return scapi.Problem(market, scapi.Investor(4, 0.5), constraints, QUICK)


@pytest.fixture
def never_formed(monkeypatch):
    """A list, and no error, because a report leaves out a section that fails."""
    calls, formed = [], RiskModel.__array__
    monkeypatch.setattr(RiskModel, "__array__", lambda *given, **keys: calls.append(1) or formed(*given, **keys))
    yield
    assert not calls


@pytest.mark.usefixtures("never_formed", "quick_evaluations")
def test_a_run_is_that_of_the_matrix_and_its_folder_serves_every_command(tmp_path):
    market, weights = risk_market(8, factors=1), np.full(8, 1 / 8)
    market = scapi.Market(**market.stated(), relative_to=benchmark_block(market, weights, 1e-3))
    tracking = {"max": 0.06, "benchmark": weights}
    problem = mandate(market, tracking_error=tracking)
    ours = scapi.solve(problem, out=tmp_path / "ours")
    theirs = scapi.solve(mandate(dense(market), tracking_error=tracking))
    states = np.linspace(-2, 2, 9)[:, None]
    assert_allclose(ours.policy(0.1, states), theirs.policy(0.1, states), atol=1e-5)
    assert ours.certainty_equivalent.estimate == pytest.approx(theirs.certainty_equivalent.estimate, abs=1e-7)

    saved = scapi.load_policy(tmp_path / "ours")
    assert_allclose(saved(0.1, states), ours.policy(0.1, states), atol=1e-12)
    assert_array_equal(scapi.solve(problem, out=tmp_path / "ours", resume=True).policy(), saved())
    valued = [scapi.evaluate(each.problem, saved).certainty_equivalent.estimate for each in (ours, theirs)]
    assert valued[0] == pytest.approx(valued[1], abs=1e-7)

    keys = market.stated()
    keys["covariance"]["specific"] = market.covariance.specific + 0.01 * np.eye(8)[2]
    other = mandate(scapi.Market(**keys), tracking_error=tracking)
    with pytest.raises(scapi.InputError, match=r"market\.covariance\.specific"):
        scapi.solve(other, out=shutil.copytree(tmp_path / "ours", tmp_path / "copy"), resume=True)
    assert digest(other) != digest(problem)
    flat = differences([flatten(problem), flatten(other)])
    assert list(flat[0]) == ["market.covariance.specific.A2"]


@pytest.mark.usefixtures("never_formed")
def test_a_saved_run_of_thousands_takes_far_less_memory_than_the_matrix(tmp_path):
    count = 6000
    linear = [{"coefficients": np.cos(np.arange(count)), "max": -0.01}]  # so that no two assets are alike to the limits
    scapi.solve(mandate(risk_market(6, factors=0)), out=tmp_path / "small")  # imports and kernels are not counted
    tracemalloc.start()
    try:
        scapi.solve(mandate(risk_market(count, factors=0), linear=linear), out=tmp_path / "large")
        weights = scapi.load_policy(tmp_path / "large")()
        assert tracemalloc.get_traced_memory()[1] < 8 * count**2 / 5
    finally:
        tracemalloc.stop()
    assert weights[0] @ linear[0]["coefficients"] == pytest.approx(-0.01)
    assert (tmp_path / "large" / "report.html").exists()


@pytest.mark.usefixtures("never_formed")
def test_a_backtest_refits_a_risk_model(tmp_path):
    changes = ["backtest.from=1965-01", "constraints.tracking_error={max: 5%}"]
    path = write_files(tmp_path)
    scapi.backtest(path, overrides=[*changes, "data.risk_factors=1"], out=tmp_path / "past")
    with np.load(next((tmp_path / "past" / "refits").glob("*.npz"))) as refit:
        assert any(name.endswith("curvature.specific") for name in refit)
    with pytest.raises(scapi.InputError, match="data"):
        scapi.backtest(path, overrides=changes, out=tmp_path / "past", resume=True)


@pytest.mark.parametrize("most", [None, 0.05])
def test_the_portfolio_nearest_to_equal_weights_is_that_of_the_matrix(most):
    market = risk_market(8, factors=0)
    ours, theirs = (mandate(each, tracking_error=most and {"max": most}).polyhedron for each in (market, dense(market)))
    assert_allclose(equal_weights(ours, as_risk_model=True), equal_weights(theirs), atol=1e-8)


@pytest.mark.parametrize(("correlation", "sizes"), [(0, [2, 2]), (0.5, [4])])
def test_references_split_the_assets_that_share_no_risk(correlation, sizes):
    pairs = np.repeat(np.eye(2), 2, axis=0)
    model = {
        "exposures": pairs,
        "covariance": 0.02 * np.array([[1, correlation], [correlation, 1]]),
        "specific": [0.04] * 4,
    }
    market = scapi.Market(0.02, [0.04] * 4, model, 0.02 * pairs, np.diag([0.5, 1]), [0, 0], np.eye(2), 0 * pairs)
    blocks = split(Dynamics.of(scapi.Problem(market, scapi.Investor(4, 1), scapi.Constraints(lower=0))))
    assert [len(block.model.curvature) for block in blocks] == sizes


def test_a_diffusion_of_many_assets_is_refused():
    with pytest.raises(scapi.InputError, match="there are 600, and a Diffusion takes 512"):
        scapi.Diffusion.from_portfolio(mandate(risk_market(600)))
