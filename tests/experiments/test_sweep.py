"""The sweep's draws, its judges against closed forms and each other, its verdicts, and a slice of the sweep itself."""

import ast
import csv
import hashlib
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import typer
import yaml
from scipy.integrate import quad
from scipy.stats import norm

import scapi
from experiments.sweep import __main__ as command
from experiments.sweep import verdicts
from experiments.sweep.draws import COUNT, LIMITS, SPENDING, Draw, Family, draw
from experiments.sweep.grid import Grids
from experiments.sweep.model import Model
from experiments.sweep.riccati import Mixture, Riccati
from experiments.sweep.running import attempt, runs_of, sweep
from experiments.sweep.verdicts import BASIS_POINT, FAILURES, ROUNDING, Measured, Truth, Verdict, examine, with_spending

CASH, PREMIUM, VARIANCE = 0.02, 0.072, 0.0324
JUDGES = pytest.mark.parametrize("judge", [Riccati, Grids])
TODAY = np.zeros(1)
# Every kind of limit, both first fields, γ under and at 1, grids of two factors, and strong hedging (12 and 21).
SLICE = (1, 2, 4, 7, 8, 10, 12, 13, 14, 21, 34, 65)
# Fixed and optimal spending, each kind of L, and each judge.
INVESTORS_SLICE = (1, 2, 5, 7, 8)
TRAPS = {"the far field decides the value": (0, 39), "two time grids agree by chance": (1, 80)}


def one_stock(risk_aversion=10, horizon=40, half_life=8, loading=0.054, correlation=-0.95, start=0.0, **limits):
    """A stock and a predictor whose stationary law is standard normal."""
    speed = float(np.log(2) / half_life)
    market = {
        "risk_free": CASH,
        "assets": ["stocks"],
        "excess_return": [PREMIUM],
        "covariance": [[VARIANCE]],
        "loadings": [[loading]],
        "mean_reversion": [[speed]],
        "factor_mean": [0.0],
        "factor_covariance": [[2 * speed]],
        "cross_covariance": [[correlation * (2 * speed * VARIANCE) ** 0.5]],
    }
    investor = {"risk_aversion": risk_aversion, "horizon": horizon, "start": [start]}
    return {"market": market, "investor": investor, "constraints": limits}


def spending(document, **block):
    return document | {"investor": document["investor"] | {"spending": block}}


def without_factors(risk_aversion, **limits):
    market = {"risk_free": CASH, "assets": ["stocks"], "excess_return": [PREMIUM], "covariance": [[VARIANCE]]}
    return {"market": market, "investor": {"risk_aversion": risk_aversion, "horizon": 20}, "constraints": limits}


def today(judge):
    """The best rate and today's actions, at the judge's finest resolution."""
    rates, weights = judge.optimum(TODAY, judge.model.factors(judge.model.start[None]))
    return rates[0], weights[0, 0]


@pytest.fixture(scope="module")
def problems():
    return [draw(0, number) for number in range(COUNT)]


@pytest.fixture(scope="module")
def investors():
    return [draw(0, number, Family.INVESTORS) for number in range(COUNT)]


# The draws


def test_the_basic_family_keeps_its_problems(problems):
    sizes = [(each.document["investor"]["horizon"], len(each.document["market"]["assets"])) for each in problems]
    assert hashlib.sha256(str(sizes).encode()).hexdigest()[:12] == "e16ffd373100"


def test_the_investors_have_every_combination_of_the_three_keys(investors):
    markets, models = [each.document["market"] for each in investors], [Model(each.document) for each in investors]
    kinds = {
        (each.spending, "risk_free_loadings" in market, market.get("relative_to", {}).get("name"))
        for each, market in zip(investors, markets, strict=True)
    }
    assert len(kinds) >= len(SPENDING) * 2 * 4 - 1
    assert len({(each.spending, each.limits) for each in investors}) == len(SPENDING) * len(LIMITS)
    assert {len(model.start) for model in models} == set(range(7))
    assert sum(model.rate_loadings.any() and not model.loadings.any() for model in models) >= 12
    spenders = [model for model in models if model.spender]
    assert {np.sign(model.chi) for model in spenders} == {-1, 0, 1}
    assert min(model.chi for model in spenders) == -49
    assert all(model.is_quadratic or len(model.start) <= 2 or model.is_complete for model in models)


def test_a_draw_depends_on_its_seed_and_number_alone(problems):
    assert draw(0, 17) == problems[17]
    assert draw(1, 17).document["market"] != problems[17].document["market"]
    assert len({str(problem.document["market"]) for problem in problems}) == COUNT


def test_the_draws_span_the_promised_ranges(problems):
    models = [Model(problem.document) for problem in problems]
    risk_aversions = np.array([problem.document["investor"]["risk_aversion"] for problem in problems])
    horizons = [model.horizon for model in models]
    half_lives = [np.log(2) / np.linalg.eigvals(model.reversion).real for model in models]
    correlations = [
        np.array(market["cross_covariance"])
        / np.sqrt(np.outer(np.diag(market["covariance"]), np.diag(market["factor_covariance"])))
        for market in (problem.document["market"] for problem in problems)
    ]
    assert (risk_aversions.min(), risk_aversions.max()) == (0.3, 50)
    assert (risk_aversions == 1).sum() >= 5
    assert (min(horizons), max(horizons)) == pytest.approx((1 / 12, 60), rel=1e-3)
    assert min(map(min, half_lives)) < 4 / 365
    assert max(map(max, half_lives)) > 25
    assert sum(min(each) < 1 / 12 and max(each) > 3 for each in half_lives) >= 20
    assert min(map(np.min, correlations)) == pytest.approx(-0.99)
    assert max(map(np.max, correlations)) == pytest.approx(0.99)
    assert sum(model.start @ np.linalg.solve(model.stationary, model.start) > 2.5**2 for model in models) >= 50
    assert min(model.unit.min() for model in models) < 1e-3
    assert max(model.unit.max() for model in models) > 1e3
    assert {len(model.mean) for model in models} == {1, 2, 3, 4, 5}
    assert len({(each.limits, each.is_strong, each.first_field) for each in problems}) == 4 * len(LIMITS)
    assert sum(problem.is_strong and problem.document["investor"]["horizon"] >= 20 for problem in problems) == COUNT / 3
    assert sum(problem.document["solver"]["first_field"] == "myopic" for problem in problems) == COUNT / 2


def test_every_draw_is_a_valid_problem_file(problems, investors, tmp_path):
    for problem in problems + investors:
        (tmp_path / "problem.yaml").write_text(yaml.safe_dump(problem.document))
        scapi.load_problem(tmp_path / "problem.yaml")


# The judges


@pytest.mark.parametrize("module", ["model", "riccati", "grid", "simulation", "draws"])
def test_the_judges_import_nothing_of_the_solver(module):
    nodes = list(ast.walk(ast.parse(Path(command.__file__).with_name(f"{module}.py").read_text("utf-8"))))
    names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    ours = {name for name in names if name.split(".")[0] in ("scapi", "experiments", "tests")}
    assert ours <= {"experiments.sweep.model", "experiments.sweep.riccati", "experiments.sweep.simulation"}


@JUDGES
@pytest.mark.parametrize("upper", [np.inf, 0.3])
def test_without_prediction_the_optimum_is_mertons(judge, upper):
    weight = min(PREMIUM / (4 * VARIANCE), upper)
    limits = {"upper": upper} if judge is Grids else {"budget": {"min": weight, "max": weight}} if upper < 1 else {}
    rate, weights = today(judge(Model(one_stock(4, loading=0.0, **limits))))
    assert weights == pytest.approx([weight], abs=1e-9)
    assert rate == pytest.approx(CASH + weight * PREMIUM - 2 * VARIANCE * weight**2, abs=1e-10)


@JUDGES
@pytest.mark.parametrize(
    ("risk_aversion", "horizon", "half_life", "correlation", "start"),
    [(10, 40, 8, -0.95, 0.0), (50, 60, 20, -0.99, -3.0), (3, 30, 3 / 365, 0.99, 4.0), (0.5, 1 / 12, 0.3, -0.5, 1.0)],
)
def test_one_stock_has_kim_and_ombergs_weight(judge, risk_aversion, horizon, half_life, correlation, start):
    loading, speed, chi, risk = 0.054, np.log(2) / half_life, 1 - risk_aversion, risk_aversion * VARIANCE
    hedge = chi * correlation * np.sqrt(2 * speed * VARIANCE)
    # With y the premium over the loading, φ = a y² / 2 + b y + c, and a' = p a² + q a + s.
    p, q, s = hedge**2 / risk + 2 * chi * speed, 2 * (loading * hedge / risk - speed), loading**2 / risk
    root, mean = np.sqrt(q**2 - 4 * p * s), PREMIUM / loading
    below = 2 * root + (q + root) * np.expm1(-root * horizon)
    a = -2 * s * np.expm1(-root * horizon) / below
    b = 4 * s * speed * mean * np.expm1(-root * horizon / 2) ** 2 / (root * below)
    exact = (PREMIUM + loading * start + hedge * (a * (mean + start) + b)) / risk
    _, weights = today(judge(Model(one_stock(risk_aversion, horizon, half_life, loading, correlation, start))))
    assert weights == pytest.approx([exact], abs=1e-8 if judge is Riccati else 1e-5)


@JUDGES
def test_a_constant_weight_has_the_rate_of_lognormal_wealth(judge):
    weight, horizon, speed, start = 0.6, 40, np.log(2) / 8, 2.0
    # A shock to the predictor with τ years left moves log wealth by `moved(τ)` times its size.
    moved = lambda left: -weight * 0.054 * np.expm1(-speed * left) / speed  # noqa: E731
    direct, size = weight * VARIANCE**0.5, np.sqrt(2 * speed)
    variance = quad(lambda left: direct**2 - 1.9 * direct * size * moved(left) + (size * moved(left)) ** 2, 0, horizon)
    mean = (CASH + weight * PREMIUM - direct**2 / 2) * horizon + start * moved(horizon)
    rates = judge(Model(one_stock(start=start))).rates(lambda times, _: np.full((len(times), 1), weight))
    assert rates[0] == pytest.approx((mean - 9 * variance[0] / 2) / horizon, abs=1e-3 * BASIS_POINT)


def test_under_limits_a_log_investor_earns_the_mean_of_the_best_growth():
    speed, horizon, start = np.log(2) / 2, 10, -2.0

    def growth(time):
        mean = PREMIUM + 0.054 * start * np.exp(-speed * time)
        spread = 0.054 * np.sqrt(-np.expm1(-2 * speed * time))
        # Between 0 and 1 the best growth is (μ₊² − (μ − σ²)₊²) / 2σ², and these are normal partial moments.
        z = np.array([mean, mean - VARIANCE]) / spread
        return ((1 + z**2) * norm.cdf(z) + z * norm.pdf(z)) @ [1, -1] * spread**2 / (2 * VARIANCE)

    truth = Truth(one_stock(1, horizon, 2, start=start, lower=0.0, upper=1.0))
    exact = CASH + quad(growth, 0, horizon, epsabs=1e-12)[0] / horizon
    for rate in Measured.of(truth.optimum), Measured.of(truth.myopic):
        assert abs(rate.value - exact) <= rate.uncertainty < 0.05 * BASIS_POINT


def test_the_judges_find_the_known_answers_of_two_hard_cases():
    rate, weights = today(Riccati(Model(one_stock())))
    assert (rate, weights[0]) == (pytest.approx(0.067449, abs=5e-7), pytest.approx(1.6965, abs=5e-5))
    boxed = Truth(one_stock(20, 50, 10, lower=0.0, upper=1.0))
    assert boxed.figures()["myopic_loss_bp"] == pytest.approx(210.17, abs=0.02)


@pytest.mark.parametrize("number", [1, 64, 84, 99, 210])
def test_the_grids_agree_with_riccati_within_their_stated_uncertainty(problems, number):
    exact = Truth(problems[number].document)
    grids = Grids(exact.model)
    optimum, weights = grids.optimum(exact.times, exact.factors)
    for answers, right in (optimum, exact.optimum[0]), (grids.rates(exact.model.myopic), exact.myopic[0]):
        rate = Measured.of(answers)
        assert abs(rate.value - right) <= rate.uncertainty + ROUNDING < BASIS_POINT
    assert np.abs(weights[0] - exact.weights[0]).max() <= np.abs(weights[1:] - weights[0]).max() < 1e-4


@JUDGES
def test_a_ruinous_policy_has_a_rate_of_minus_infinity(judge):
    model = Model(one_stock())
    assert Measured.of(judge(model).rates(lambda *point: 8 * model.myopic(*point))) == (-np.inf, 0)


def test_a_policy_that_bends_is_simulated_to_the_grids_rate():
    model = Model(one_stock(4, 10))

    def bent(*point):
        return model.myopic(*point).clip(0, 1)

    judge = Riccati(model)
    simulated, exact = Measured.of(judge.rates(bent)), Grids(model).rates(bent)[0]
    assert abs(simulated.value - exact) < simulated.uncertainty < 0.3 * (today(judge)[0] - exact)


@JUDGES
def test_a_bond_hedges_a_moving_rate_by_its_duration(judge):
    speed, size, maturity, horizon, gamma = 0.15, 0.015, 10, 20, 5
    duration = lambda years: -np.expm1(-speed * years) / speed  # noqa: E731
    risk = size * duration(maturity)
    document = one_stock(gamma, horizon, np.log(2) / speed, loading=0.0)
    document["market"].update(
        excess_return=[0.01],
        covariance=[[risk**2]],
        factor_covariance=[[size**2]],
        cross_covariance=[[-risk * size]],
        risk_free_loadings=[1.0],
    )
    exact = 0.01 / (gamma * risk**2) + (1 - 1 / gamma) * duration(horizon) / duration(maturity)
    assert today(judge(Model(document)))[1] == pytest.approx([exact], abs=1e-5)


@JUDGES
def test_holding_the_benchmark_earns_nothing_over_it(judge):
    document, held = one_stock(start=1.0), 0.6
    market = document["market"]
    market["risk_free_loadings"] = [0.01]
    market["relative_to"] = {
        "growth": CASH + held * PREMIUM,
        "loadings": [0.01 + held * 0.054],
        "variance": held**2 * VARIANCE,
        "asset_covariance": [held * VARIANCE],
        "factor_covariance": [held * market["cross_covariance"][0][0]],
    }
    assert judge(Model(document)).rates(lambda times, _: np.full((len(times), 1), held)) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("risk_aversion", [0.5, 1, 6])
@pytest.mark.parametrize("bequest", [0, 0.01, 30])
def test_without_factors_a_spender_is_mertons(risk_aversion, bequest):
    truth = Truth(spending(without_factors(risk_aversion, upper=1.0), discount=0.05, bequest=bequest))
    weight = min(PREMIUM / (risk_aversion * VARIANCE), 1)
    rate = CASH + weight * PREMIUM - risk_aversion * VARIANCE * weight**2 / 2
    speed = (0.05 - (1 - risk_aversion) * rate) / risk_aversion

    def shares(times, _):
        return 1 / (-np.expm1(speed * (times - 20)) / speed + bequest * np.exp(speed * (times - 20)))

    policy = with_spending(truth.model, lambda times, _: np.full((len(times), 1), weight), shares)
    assert truth.actions[0] == pytest.approx(policy(truth.times, truth.factors), abs=1e-8)
    assert [truth.optimum[0], truth.judge.rates(policy)[0]] == pytest.approx([rate, rate], abs=1e-9)


@pytest.mark.parametrize("gamma", [0.5, 1, 4])
def test_a_constant_share_of_spending_has_the_utility_of_its_integral(gamma):
    model, share = Model(spending(without_factors(gamma), discount=0.05, bequest=8)), 0.07
    policy = with_spending(model, lambda times, _: np.zeros((len(times), 1)), lambda times, _: share + 0 * times)
    rate = Riccati(model).rates(policy)[0]

    def utility(spent, left):
        of = np.log if gamma == 1 else lambda amount: amount ** (1 - gamma) / (1 - gamma)
        return quad(lambda time: np.exp(-0.05 * time) * of(spent(time)), 0, 20)[0] + np.exp(-1) * 8 * of(left / 8)

    # At a riskless rate the best spending grows by Euler's equation, and its cost is all of wealth.
    growth = (rate - 0.05) / gamma
    first = 1 / (quad(lambda time: np.exp((growth - rate) * time), 0, 20)[0] + 8 * np.exp((growth - rate) * 20))
    best = utility(lambda time: first * np.exp(growth * time), 8 * first * np.exp(growth * 20))
    assert best == pytest.approx(utility(lambda time: share * np.exp((CASH - share) * time), np.exp(-1)), rel=1e-7)


@pytest.mark.parametrize(("gamma", "bequest"), [(4, 0), (0.8, 10), (1, 0)])
def test_the_judges_of_a_spender_agree_in_a_complete_market(gamma, bequest):
    model = Model(spending(one_stock(gamma, 15, loading=0.02, correlation=-1), discount=0.04, bequest=bequest))
    exact, grids = (Riccati if gamma == 1 else Mixture)(model), Grids(model)
    (rate, actions), (grid_rate, grid_actions) = today(exact), today(grids)
    assert grid_rate == pytest.approx(rate, abs=0.01 * BASIS_POINT)
    assert grid_actions == pytest.approx(actions, abs=1e-5)

    def hasty(times, factors):
        return np.column_stack([model.myopic(times, factors), 0.2 * (1 - times / 15) * np.cos(factors[:, 0] / 2)])

    simulated, loss = Measured.of(exact.rates(hasty)), rate - grids.rates(hasty)[0]
    assert abs(rate - simulated.value - loss) < simulated.uncertainty < 0.25 * loss


def test_the_factors_units_change_no_answer():
    plain, odd = one_stock(start=2.0, upper=1.0), one_stock(start=2.0, upper=1.0)
    market, unit, mean = odd["market"], 1e-4, 0.03
    odd["investor"]["start"] = [mean + 2 * unit]
    market.update(
        excess_return=[PREMIUM - 0.054 * mean / unit],
        loadings=[[0.054 / unit]],
        factor_mean=[mean],
        factor_covariance=[[market["factor_covariance"][0][0] * unit**2]],
        cross_covariance=[[market["cross_covariance"][0][0] * unit]],
    )
    first, second = Truth(plain), Truth(odd)
    assert second.optimum == pytest.approx(first.optimum, abs=1e-9)
    assert np.abs(second.weights - first.weights).max() < 1e-7


@pytest.mark.parametrize("number", range(1, 21))
def test_the_best_weights_under_limits_are_cvxpys(problems, number):
    document = problems[number].document
    model, block, names = Model(document), document.get("constraints", {}), document["market"]["assets"]
    weights, reward = cp.Variable(len(names)), cp.Parameter(len(names))
    ranges = [
        (weights, {"min": block.get("lower"), "max": block.get("upper")}),
        (weights.sum(), block.get("budget", {})),
        *((sum(weights[names.index(name)] for name in row["assets"]), row) for row in block.get("groups", [])),
        *((weights @ np.array(row["coefficients"]), row) for row in block.get("linear", [])),
    ]
    limits = [value >= np.array(ends["min"]) for value, ends in ranges if ends.get("min") is not None]
    limits += [value <= np.array(ends["max"]) for value, ends in ranges if ends.get("max") is not None]
    program = cp.Problem(cp.Maximize(reward @ weights - cp.quad_form(weights, model.risk) / 2), limits)
    rewards = np.random.default_rng(number).normal(0, 1, (12, len(names))) @ model.risk
    for reward.value, found in zip(rewards, model.limits.best(rewards), strict=True):
        program.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        assert found == pytest.approx(weights.value, abs=1e-5)


def test_truths_are_read_back_for_the_same_problem_alone(tmp_path, monkeypatch):
    first = Truth(one_stock(), tmp_path)
    assert Truth(one_stock(horizon=39), tmp_path).optimum[0] != first.optimum[0]
    monkeypatch.setattr(verdicts, "Riccati", None)
    again = Truth(one_stock() | {"solver": {"seed": 5}}, tmp_path)
    assert again.figures() == first.figures()
    assert np.array_equal(again.weights, first.weights)


# The verdicts


@pytest.fixture(scope="module")
def hedger():
    return Truth(one_stock())


class Stated:
    """A policy with the solver's interface, from one in the judges' form."""

    def __init__(self, model, actions):
        self.model, self.actions = model, actions

    def __call__(self, times, factors):
        return self.actions(times, factors)[:, : len(self.model.mean)]

    def spending(self, times, factors):
        if not self.model.spender:
            return np.zeros(len(times))
        return np.exp(self.actions(times, factors)[:, -1] - self.model.spender.log_years(self.model.horizon - times))


def claiming(truth, policy, status="converged", own=None, myopic=None):
    """A result whose bounds are 0.1 bp on the safe side of the truth, but for those moved by so many basis points."""

    def certificate(rate, moves):
        bounds = {"lower": rate - 1e-5, "upper": truth.optimum[0] + 1e-5, "gap": truth.optimum[0] - rate + 1e-5}
        return SimpleNamespace(**{key: end + (moves or {}).get(key, 0) * BASIS_POINT for key, end in bounds.items()})

    return SimpleNamespace(
        policy=Stated(truth.model, policy),
        status=status,
        iterates=(),
        certainty_equivalent=certificate(truth.judge.rates(policy)[0], own),
        myopic=certificate(truth.myopic[0], myopic),
    )


def optimal(truth, shift=lambda times: 0 * times):
    return lambda times, factors: truth.judge.optimum(times, factors)[1][0] + shift(times)[:, None]


@pytest.mark.parametrize(
    ("shift", "status", "expected"),
    [
        (lambda times: 9e-4 + 0 * times, "converged", set()),
        (lambda times: 11e-4 * np.exp(-times), "converged", {Verdict.WRONG}),  # though the weight is 170%
        (lambda times: 1e-4 * times, "converged", {Verdict.WRONG}),
        (lambda times: 1e-4 * times, "not_converged", {Verdict.NOT_CONVERGED}),
    ],
    ids=["close", "off today", "off later", "admitted"],
)
def test_converged_is_wrong_beyond_a_thousandth_of_wealth(hedger, shift, status, expected):
    assert examine(claiming(hedger, optimal(hedger, shift), status), hedger).verdicts == expected


@pytest.mark.parametrize(
    ("excess", "expected"), [(1e-3, set()), (3e-3, {Verdict.WRONG}), (0.1, {Verdict.WRONG, Verdict.FALSE_BOUND})]
)
def test_spending_is_judged_by_its_error_and_by_what_it_loses(excess, expected):
    truth = Truth(spending(without_factors(1), discount=0.05, bequest=5))
    policy = Stated(truth.model, lambda times, _: np.tile([PREMIUM / VARIANCE, excess], (len(times), 1)))
    claim = SimpleNamespace(lower=truth.optimum[0] - 1e-5, upper=truth.optimum[0] + 1e-5, gap=1e-5)
    result = SimpleNamespace(policy=policy, status="converged", iterates=(), certainty_equivalent=claim, myopic=claim)
    assert examine(result, truth).verdicts == expected


def test_a_fixed_rate_of_spending_must_be_the_one_stated():
    truth = Truth(spending(without_factors(3), rate=0.04))
    assert examine(claiming(truth, truth.model.myopic), truth).verdicts == {Verdict.CRASH}


@pytest.mark.parametrize("whose", ["own", "myopic"])
@pytest.mark.parametrize(("end", "inward"), [("lower", 1), ("upper", -1), ("gap", -1)])
def test_each_bound_is_checked_and_an_infinite_one_is_honest(hedger, whose, end, inward):
    result = claiming(hedger, hedger.model.myopic, "not_converged")
    claim = result.myopic if whose == "myopic" else result.certainty_equivalent
    safe = getattr(claim, end)
    false = {Verdict.FALSE_BOUND}
    for move, expected in (0.099, set()), (0.101, false), (np.nan, false), (-np.inf, {Verdict.NO_BOUND}):
        setattr(claim, end, safe + inward * move * BASIS_POINT)
        assert examine(result, hedger).verdicts - {Verdict.NOT_CONVERGED} == expected


def test_a_finite_floor_under_a_ruinous_policy_is_false(hedger):
    result = claiming(hedger, lambda *point: 8 * hedger.model.myopic(*point), "not_converged")
    assert Verdict.FALSE_BOUND not in examine(result, hedger).verdicts
    result.certainty_equivalent.lower = -1.0
    assert Verdict.FALSE_BOUND in examine(result, hedger).verdicts


def test_a_judge_in_doubt_says_undecided():
    truth = Truth(one_stock())
    result = claiming(truth, optimal(truth))
    truth.optimum[1] += BASIS_POINT
    truth.weights[1] += 2e-3
    outcome = examine(result, truth)
    assert outcome.verdicts == {Verdict.UNDECIDED}
    assert len(outcome.findings) == 6  # two errors of the weights, and each policy's upper end and gap


@pytest.mark.parametrize("weight", [np.nan, 1.01])
def test_weights_that_are_not_a_policy_count_as_a_crash(weight):
    truth = Truth(one_stock(budget={"min": 1.0, "max": 1.0}))
    result = SimpleNamespace(policy=Stated(truth.model, lambda times, _: np.full((len(times), 1), weight)))
    assert examine(result, truth).verdicts == {Verdict.CRASH}


# The runs and the command


def test_an_exception_is_counted_as_a_crash(monkeypatch):
    monkeypatch.setattr(scapi, "solve", lambda *_, **__: 1 / 0)
    [(verdict, reason)] = attempt(one_stock(), {}, None, lambda _: None).findings
    assert verdict == Verdict.CRASH
    assert reason.startswith("ZeroDivisionError at test_sweep.py")


def test_a_long_solve_is_cut_off_and_the_sweep_goes_on():
    def runs(_):
        return {"full": {"tolerance": 1e-9, "anchors": 2**16, "steps": 256}, "judges": None}

    problem = Draw(0, one_stock(lower=0.0, upper=1.0))
    [(_, outcomes)] = sweep([problem], None, runs=runs, cut_off=0.2)
    assert outcomes["full"].verdicts == {Verdict.OVER_TIME}
    assert outcomes["judges"].figures["judge"] == "grid"


def test_the_command_prints_a_problem(capsys, problems, investors):
    command.run(show=5)
    assert yaml.safe_load(capsys.readouterr().out) == problems[5].document
    command.run(show=5, family=Family.INVESTORS)
    assert yaml.safe_load(capsys.readouterr().out) == investors[5].document


def test_the_command_writes_its_tables(tmp_path):
    with pytest.raises(typer.Exit) as ended:
        command.run(only="7, 0-1", out=tmp_path, judges_only=True)
    assert ended.value.exit_code == 0
    with (tmp_path / "sweep.csv").open(encoding="utf-8") as file:
        assert [(row["number"], row["judge"]) for row in csv.DictReader(file)] == [(n, "riccati") for n in "017"]
    assert "| false bound | 0 | 0 |  |" in (tmp_path / "counts.md").read_text("utf-8")
    assert len(list((tmp_path / "judges").iterdir())) == 3


@pytest.mark.parametrize("only", ["", "a", "5-3", "-1"])
def test_the_command_refuses_a_bad_list(only, tmp_path):
    with pytest.raises(scapi.InputError, match="--only"):
        command.run(only=only, out=tmp_path)


@pytest.mark.parametrize(
    ("seed", "number", "family"),
    [
        *((0, number, Family.BASIC) for number in SLICE),
        *((*trap, Family.BASIC) for trap in TRAPS.values()),
        *((0, number, Family.INVESTORS) for number in INVESTORS_SLICE),
    ],
)
def test_a_slice_of_the_sweep_has_no_crash_wrong_answer_or_false_bound(seed, number, family, tmp_path):
    problem = draw(seed, number, family)
    for name, settings in runs_of(problem).items():
        outcome = attempt(problem.document, settings, tmp_path, lambda _: None)
        # No test is timed. A doubt fails too, so that the slice cannot pass by deciding nothing.
        assert not outcome.verdicts & ({*FAILURES, Verdict.UNDECIDED} - {Verdict.OVER_TIME}), (name, outcome.findings)
