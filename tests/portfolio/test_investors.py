"""A moving rate, wealth relative to L, and spending: against closed forms, grids and a plain simulation."""

from functools import cache

import numpy as np
import pytest
from scipy.integrate import quad, quad_vec
from scipy.optimize import brentq

from scapi import Constraints, InputError, Investor, Market, Policy, Problem, oracle_fit, reference, solve
from scapi.portfolio.analysis.limits import plan_prices
from scapi.portfolio.analysis.wealth import simulate_wealth
from tests.portfolio.test_accuracy import assert_solves, rmse, sample_points
from tests.problems import one_asset_problem, random_problem, with_rate_and_liability
from tests.truth import Riccati

SPENDING = {"discount": 0.04, "bequest": 5}
BOXED = one_asset_problem(4, 8, lower=0, upper=1)


def duration(speed, maturity):
    return -np.expm1(-speed * maturity) / speed


def bond_market(speed=0.2, volatility=0.012, maturity=7.0):
    """Vasicek's rate, a zero-coupon bond that spans it, and a stock."""
    exposures = np.array([[-0.03, 0.16], [-volatility * duration(speed, maturity), 0], [volatility, 0]])
    joint = exposures @ exposures.T
    return Market(0, [0.045, 0.008], joint[:2, :2], [0, 0], speed, 0.03, joint[2, 2], joint[:2, 2], None, None, [1])


def changed(problem, **investor):
    return Problem(problem.market, Investor(**vars(problem.investor) | investor), problem.constraints, problem.solver)


def riskless_years(rate, problem):
    """Wealth in years of spending, at a riskless rate."""
    gamma, horizon, spending = problem.investor.risk_aversion, problem.investor.horizon, problem.investor.spending
    speed = (spending.discount - (1 - gamma) * rate) / gamma
    return duration(speed, horizon) + spending.bequest * np.exp(-speed * horizon)


@pytest.mark.parametrize("first_field", ["auto", "myopic"])
@pytest.mark.parametrize("gamma", [0.6, 6])
def test_the_hedge_of_a_moving_rate_is_the_bond_that_matures_at_the_horizon(gamma, first_field):
    problem = Problem(bond_market(), Investor(gamma, 15))
    result, times = solve(problem, first_field=first_field), np.array([0, 4, 11, 14.5])
    expected = np.outer((1 - 1 / gamma) * duration(0.2, 15 - times) / duration(0.2, 7), [0, 1])
    for policy in result.policy, reference.solve(problem):
        np.testing.assert_allclose(policy(times, 0.05) - result.policy.myopic(times, 0.05), expected, atol=1e-5)
    assert result.status == "converged"
    assert result.certainty_equivalent.gap < 1e-7 < 1e-4 < result.myopic.gap


class Wachter:
    """In a complete market, wealth in years of spending is a sum over horizons of the problem without spending."""

    def __init__(self, problem):
        self.problem, self.plain = problem, Riccati(changed(problem, spending=None))
        years = self.years(0.0, problem.start)[0]
        self.certainty_equivalent = brentq(lambda rate: riskless_years(rate, problem) - years, -0.5, 1)

    def years(self, t, z):
        """With its slope in z."""
        investor, y = self.problem.investor, np.r_[1, z]
        gamma, left = investor.risk_aversion, investor.horizon - t

        def term(ahead):
            slope = (1 / gamma - 1) * self.plain.matrix(investor.horizon - ahead) @ y
            return np.exp(slope @ y / 2 - investor.spending.discount * ahead / gamma) * np.r_[1, slope[1:]]

        return quad_vec(term, 0, left, epsrel=1e-8)[0] + investor.spending.bequest * term(left)

    def choices(self, times, states):
        market, gamma = self.problem.market, self.problem.investor.risk_aversion
        years = np.array([self.years(t, z) for t, z in zip(times, states, strict=True)])
        hedge = gamma * years[:, 1:] / years[:, :1] @ market.cross_covariance.T
        return (market.excess_return + states @ market.loadings.T + hedge) @ self.plain.precision, 1 / years[:, 0]


@pytest.mark.parametrize(("gamma", "bequest", "horizon"), [(5, 0, 25), (3, 0.2, 10), (0.7, 8, 6)])
def test_spending_in_a_complete_market_is_wachters(gamma, bequest, horizon):
    market = one_asset_problem(gamma, horizon, sharpe=0.15, correlation=-1)
    problem = changed(market, spending={"discount": 0.05, "bequest": bequest})
    truth, points = Wachter(problem), sample_points(problem, 1, 40)
    (weights, spending), result, exact = truth.choices(*points), solve(problem), reference.riccati(problem)
    for policy, allowance in (result.policy, 1e-4), (exact, 1e-7):
        assert rmse(policy(*points), weights) < allowance
        assert rmse(policy.spending(*points) / spending, 1) < 3 * allowance
    assert rmse(result.policy.myopic(*points), weights) > 0.02
    assert exact.certainty_equivalent == pytest.approx(truth.certainty_equivalent, abs=1e-9)
    certificate = result.certainty_equivalent
    assert result.status == "converged"
    assert certificate.lower <= truth.certainty_equivalent <= certificate.upper < certificate.lower + 1e-4


@cache
def with_everything(kind):
    spending = {"none": None, "fixed": {"rate": 0.05}, "optimal": SPENDING}[kind]
    return solve(with_rate_and_liability(random_problem(2, 2, 2, 3, 4), spending))


def plain_simulation(problem, policy, paths=20_000, steps=48):
    """Wealth and L themselves, in money, by Euler's steps. Returns the utility and the last log of wealth over L."""
    market, investor, index = problem.market, problem.investor, problem.market.relative_to
    gamma, step, assets = investor.risk_aversion, investor.horizon / steps, len(market.assets)
    shared = np.r_[index.asset_covariance, index.factor_covariance]
    joint = np.block([[market.joint_covariance(), shared[:, None]], [shared, index.variance]])
    random, discount = np.random.default_rng(0), investor.spending.discount if investor.spends_optimally else 0
    z, wealth, liability, utility = np.tile(problem.start, (paths, 1)), np.ones(paths), np.ones(paths), 0
    for time in step * np.arange(steps):
        half = random.multivariate_normal(np.zeros(len(joint)), step * joint, paths // 2)
        returns, factors, own = np.hsplit(np.vstack([half, -half]), [assets, -1])
        weights, spending, before = policy(time, z), policy.spending(time + step / 2, z), wealth / liability
        after = z + step * (market.factor_mean - z) @ market.mean_reversion.T + factors
        expected = market.excess_return + z @ market.loadings.T - weights @ market.covariance / 2
        rate = market.cash_rate(z) - spending + np.sum(weights * expected, axis=1)
        wealth = wealth * np.exp(step * rate + np.sum(weights * returns, axis=1))
        liability = liability * np.exp(step * (index.growth + z @ index.loadings - index.variance / 2) + own[:, 0])
        if investor.spends_optimally:
            ends = before ** (1 - gamma) + np.exp(-discount * step) * (wealth / liability) ** (1 - gamma)
            utility = utility + step * np.exp(-discount * time) * spending ** (1 - gamma) * ends / 2
        z = after
    weight = investor.spending.bequest**gamma if investor.spends_optimally else 1
    utility = utility + np.exp(-discount * investor.horizon) * weight * (wealth / liability) ** (1 - gamma)
    return utility.mean(), np.log(wealth / liability)


@pytest.mark.parametrize("kind", ["none", "fixed", "optimal"])
def test_a_plain_simulation_of_wealth_and_l_earns_the_certainty_equivalent(kind):
    result = with_everything(kind)
    problem, (utility, logs) = result.problem, plain_simulation(result.problem, result.policy)
    rate = np.log(utility) / (-2 * 4) + 0.05 * (kind == "fixed")
    if kind == "optimal":
        rate = brentq(lambda rate: riskless_years(rate, problem) ** 3 - utility, -0.5, 1)
    assert result.status == "converged"
    assert rate == pytest.approx(result.certainty_equivalent.estimate, abs=1.2e-3)
    assert abs(rate - solve(random_problem(2, 2, 2, 3, 4)).certainty_equivalent.estimate) > 5e-3

    shown = simulate_wealth(result.policy, 0, 8000, 48).policy[-1]
    assert (shown.mean(), shown.std()) == pytest.approx((logs.mean(), logs.std()), abs=0.012)


def test_a_fixed_rate_of_spending_changes_no_weight():
    fixed, none = with_everything("fixed"), with_everything("none")
    points = sample_points(none.problem, 1, 20)
    np.testing.assert_array_equal(fixed.policy(*points), none.policy(*points))
    assert fixed.policy.spending(*points).tolist() == [0.05] * 20
    assert none.policy.spending(*points).tolist() == [0] * 20


def test_the_weights_split_into_myopic_liability_and_hedging():
    result = with_everything("optimal")
    market, holdings = result.problem.market, result.policy.holdings()
    returns = market.excess_return + market.loadings @ result.problem.start
    assert list(holdings) == ["weight", "myopic", "liability", "hedging"]
    np.testing.assert_allclose(holdings["myopic"], np.linalg.solve(3 * market.covariance, returns))
    mimicking = np.linalg.solve(market.covariance, market.relative_to.asset_covariance)
    np.testing.assert_allclose(holdings["liability"], (1 - 1 / 3) * mimicking)
    np.testing.assert_allclose(holdings["weight"], holdings.drop(columns="weight").sum(axis="columns"))


@pytest.mark.parametrize("kind", ["fixed", "optimal"])
def test_a_stored_policy_keeps_all_of_it(kind):
    policy = with_everything(kind).policy
    again, points = Policy.from_arrays(policy.to_arrays()), sample_points(with_everything(kind).problem, 4, 20)
    np.testing.assert_array_equal(again.spending(*points), policy.spending(*points))
    assert again.holdings().equals(policy.holdings())
    assert again.relative_to == "pensions"


class Grid:
    def __init__(self, problem):
        self.weights = reference.hjb(problem)
        self.certainty_equivalent = self.weights.certainty_equivalent


@pytest.mark.parametrize(
    ("spending", "settings"),
    [(None, {}), (SPENDING, {}), ({"discount": 0.02}, {"first_field": "auto"}), (SPENDING, {"backend": "torch"})],
)
def test_under_limits_paths_and_grid_agree(spending, settings):
    problem = with_rate_and_liability(BOXED, spending).with_settings(**settings)
    grid, points = Grid(problem), sample_points(problem, 1)
    result = assert_solves(problem, grid, near=1e-4, far=3e-4)
    assert result.first_field == ("grid" if "first_field" in settings else "myopic")
    np.testing.assert_allclose(result.policy.spending(*points), grid.weights.spending(*points), rtol=1e-3)
    assert rmse(oracle_fit(result, grid.weights)(*points), grid.weights(*points)) < 1e-4


def test_the_bound_of_a_policy_that_is_far_off_holds_with_spending():
    """The grid gives the myopic weights their best spending, which no other rule can beat."""
    problem = changed(one_asset_problem(8, 25, sharpe=0.3, lower=0, upper=2), spending=SPENDING)
    result, best = solve(problem, iterations=1), reference.hjb(problem).certainty_equivalent
    myopic = reference.evaluate(problem, result.policy.myopic).certainty_equivalent
    own = reference.evaluate(problem, result.policy).certainty_equivalent
    for certificate, truth in (result.certainty_equivalent, own), (result.myopic, myopic):
        assert certificate.lower <= truth < best <= certificate.upper
        assert best - truth <= certificate.gap < 0.1


def test_far_from_any_anchor_spending_rises_in_a_line_and_the_hedge_stops_growing():
    """Overspending there, or a hedge that grows with the wrong sign, could make the expected utility −∞."""
    problem = changed(one_asset_problem(12, 40, sharpe=0.25, speed=0.08), spending={"discount": 0.01})
    policy, best = solve(problem).policy, reference.hjb(problem, reach=12)
    for far in np.array([15.0, 30.0, 45.0]), np.array([-15.0, -30.0, -45.0]):
        near, middle, farthest = policy.spending(0, far)
        assert farthest - middle == pytest.approx(middle - near)
        assert np.ptp(policy(0, far) - policy.myopic(0, far)) < 1e-9
    for z in -10.0, 10.0:
        assert 0.5 < policy.spending(0, z) / best.spending(0, z) < 1


def test_the_bounds_allow_for_rounding_where_large_terms_cancel():
    """No return is predicted, so no path has noise, and the rate is known exactly."""
    market = Market(**one_asset_problem(3, 5).market.stated() | {"loadings": [[0.0]]})
    index = {
        "growth": 0.07,
        "variance": 0.04,
        "asset_covariance": [0.04],
        "factor_covariance": market.cross_covariance[0],
    }
    for gamma in 17.3, 23.1, 41.7:
        found = solve(Problem(Market(**market.stated(), relative_to=index), Investor(gamma, 9))).certainty_equivalent
        assert found.lower <= (0.05 - 0.04) ** 2 / (2 * gamma * 0.04) <= found.upper < found.lower + 1e-5


def test_a_benchmark_that_can_be_held_is_held_by_the_very_cautious():
    market, benchmark = random_problem(4, 3, 1).market, np.array([0.5, 0.2, 0.3])
    index = {
        "growth": market.risk_free + benchmark @ market.excess_return,
        "loadings": benchmark @ market.loadings,
        "variance": benchmark @ market.covariance @ benchmark,
        "asset_covariance": benchmark @ market.covariance,
        "factor_covariance": benchmark @ market.cross_covariance,
    }
    limits = Constraints(0, 1, {"min": 1, "max": 1})
    result = solve(Problem(Market(**market.stated(), relative_to=index), Investor(2000, 5), limits))
    np.testing.assert_allclose(result.policy()[0], benchmark, atol=0.003)
    found = result.certainty_equivalent  # the benchmark itself earns exactly 0, and little more is worth its risk
    assert 0 < found.estimate < found.upper < 2e-4
    assert found.lower <= reference.hjb(result.problem).certainty_equivalent <= found.upper


def test_log_utility_spends_as_an_annuity_and_counts_early_returns_most():
    base = one_asset_problem(1, 12)
    problem = changed(base, start=[2.0], spending={"discount": 0.1, "bequest": 0})
    result = solve(problem)

    def growth(t):
        mean, variance = 0.05 + 0.04 * 2 * np.exp(-0.15 * t), 0.04**2 * -np.expm1(-0.3 * t)
        return 0.02 + (mean**2 + variance) / 0.08

    def invested(t):
        return np.exp(-0.1 * t) * duration(0.1, 12 - t)

    rate = quad(lambda t: invested(t) * growth(t), 0, 12)[0] / quad(invested, 0, 12)[0]
    assert result.certainty_equivalent.lower <= rate <= result.certainty_equivalent.upper < rate + 1e-4
    assert reference.hjb(problem).certainty_equivalent == pytest.approx(rate, abs=1e-6)
    np.testing.assert_allclose(
        result.policy.spending([0, 9, 12], [-1.0]), [*1 / duration(0.1, np.array([12, 3])), np.inf]
    )


def test_without_factors_it_is_mertons_consumer():
    market = Market(0.03, [0.05], [[0.04]], relative_to={"growth": 0.02, "variance": 0.01, "asset_covariance": [0.01]})
    problem = Problem(market, Investor(3, 20, spending=SPENDING))
    result, rate = solve(problem), 0.03 - 0.02 - 0.5 * 0.01 + (0.05 + 2 * 0.01) ** 2 / (2 * 3 * 0.04)
    for policy, found in (
        (result.policy, result.certainty_equivalent.estimate),
        (best := reference.solve(problem), best.certainty_equivalent),
    ):
        assert found == pytest.approx(rate)
        assert policy.spending() == pytest.approx(1 / riskless_years(rate, problem))


def test_a_limits_price_over_the_plan_is_the_slope_of_the_rate():
    def capped(upper):
        return changed(one_asset_problem(3, 20, lower=0, upper=upper), start=[2.0], spending={"discount": 0.08})

    slope = np.diff([reference.hjb(capped(upper)).certainty_equivalent for upper in (0.59, 0.61)])[0] / 0.02
    assert plan_prices(solve(capped(0.6)).policy, 0, 4096, 40).mean[1, 0] == pytest.approx(slope, rel=0.04)


def test_independent_blocks_share_a_moving_rate():
    one = one_asset_problem(4, 5).market
    parts = {key: np.kron(np.diag([1, 1.5]), value) for key, value in one.stated().items() if np.ndim(value) == 2}
    market = Market(0.02, [0.05, 0.04], factor_mean=[0, 0], **parts)
    problem = with_rate_and_liability(Problem(market, Investor(4, 5)))
    points, blocks, whole = sample_points(problem, 1, 20), reference.factorized(problem), reference.riccati(problem)
    np.testing.assert_allclose(blocks(*points), whole(*points), atol=1e-8)
    assert blocks.certainty_equivalent == pytest.approx(whole.certainty_equivalent, abs=1e-9)


@pytest.mark.parametrize(
    ("method", "reason"),
    [("merton", "factors predict"), ("riccati", "do not span"), ("factorized", "ties all blocks")],
)
def test_a_reference_that_cannot_apply_says_why(method, reason):
    with pytest.raises(InputError, match=f"{reason}.*Use hjb"):
        reference.choose(changed(one_asset_problem(3, 5), spending=SPENDING), method)


def test_zero_loadings_with_a_moving_rate_are_not_mertons_problem():
    with pytest.raises(InputError, match="move the rate of cash"):
        reference.merton(Problem(bond_market(), Investor(3, 5)))


def test_the_audit_refuses_optimal_spending_by_name():
    with pytest.raises(InputError, match=r"--audit.*investor\.spending"):
        solve(changed(BOXED, spending=SPENDING), audit=True)
