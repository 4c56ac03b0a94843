"""The `evaluation:` policies as strategies of a backtest."""

import io
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scapi
from scapi.cli.printing.backtest import result_text
from scapi.outputs.folders.backtest import result_files, summary
from scapi.outputs.report.backtest import draw
from scapi.portfolio.backtest.caveats import strategy_caveats
from scapi.problem.evaluation import read_evaluation
from tests.portfolio.backtest.support import history, walk

GLIDE = {"years": {0: [0.8, 0.2], 1: [0.2, 0.5]}}
FIRST = 13 * 12


@cache
def without_factors():
    """So that a refit is quick."""
    return replace(history(), factors=(), states=history().states[:, :0])


def walk_with(policies, *changes, data=None, target=None, **parts):
    data = data or without_factors()
    evaluation = read_evaluation({"policies": policies, "target": target}, data.assets, horizon=1)
    return walk(data, "backtest.from=1963", "backtest.refit=3", *changes, evaluation=evaluation, **parts)


def test_a_fixed_mix_matches_a_ledger_in_money_with_costs_prices_and_spending():
    prices = np.random.default_rng(0).normal(0.003, 0.002, 16 * 12)
    data = replace(without_factors(), relative_to="prices", relative_returns=prices)
    outcome = walk_with({"mix": [0.5, 0.3]}, "backtest.cost=1%", "investor.spending={rate: 4%}", data=data)
    mix, held, wealth = np.array([0.5, 0.3, 0.2]), np.array([0.0, 0.0, 1.0]), [1.0]
    for period in range(FIRST, 16 * 12):
        fee = 0.01 * np.abs(mix * held.sum() - held)[:2].sum()
        held = mix * (held.sum() - fee) * (1 + np.r_[data.returns[period], data.risk_free[period]])
        held *= np.exp(-0.04 / 12) / (1 + prices[period])
        wealth.append(held.sum())
    assert_allclose(np.exp(outcome.log_wealth_left("mix")), wealth)
    figures = summary(outcome)["strategies"]["mix"]
    assert figures["growth_after_spending"] == pytest.approx(wealth[-1] ** (1 / 3) - 1)
    assert figures["growth"] == pytest.approx(wealth[-1] ** (1 / 3) * np.exp(0.04) - 1)


def test_a_policy_that_copies_a_built_in_one_gets_its_figures():
    figures = summary(walk_with({"halves": [0.5, 0.5]}))["strategies"]
    assert figures["equal"]["policy_advantage_standard_error"] > 0
    for key, value in figures["equal"].items():
        assert figures["halves"][key] == pytest.approx(value), key


def test_a_glide_path_runs_once_under_a_rolling_horizon_and_again_in_each_fixed_plan():
    year = np.linspace([0.8, 0.2], [0.2, 0.5], 12, endpoint=False)
    rolling, fixed = (walk_with({"glide": GLIDE}, f"backtest.horizon={kind}") for kind in ("rolling", "fixed"))
    assert_allclose(rolling.strategies["glide"].weights, np.vstack([year, np.tile([0.2, 0.5], (24, 1))]))
    assert_allclose(fixed.strategies["glide"].weights, np.tile(year, (3, 1)))


def test_a_breach_of_the_mandate_is_traded_as_stated_and_flagged():
    limits = scapi.Constraints(0, 0.7, {"max": 1}, [{"name": "safe", "assets": ["=bonds"], "min": 0.3}])
    outcome = walk_with({"glide": GLIDE, "on the limits": [0.7, 0.1 + 0.2], "levered": [0.7, 0.6]}, constraints=limits)
    figures = summary(outcome)["strategies"]
    # Stocks are above 70% for two months, and bonds below 30% for four.
    assert [figures[name]["periods_in_breach"] for name in ("glide", "on the limits", "levered")] == [4, 0, 36]
    assert figures["glide"]["breaches"] == (
        "'stocks' reaches 80%, above its limit of 70%",
        "'safe' reaches 20%, below its limit of 30%",
    )
    assert_array_equal(outcome.strategies["levered"].weights[-1], [0.7, 0.6])
    text = result_text(outcome)
    assert "'levered' breaks the mandate in 36 of 36 periods, and was traded as stated: 'budget' reaches 130%" in text
    assert ("glide (breaks the mandate)" in text, "on the limits (breaks" in text) == (True, False)


def test_norms_bind_the_built_in_strategies_and_flag_the_users():
    tracking = "constraints.tracking_error={max: 2%, benchmark: {stocks: 20%, =bonds: 70%}}"
    outcome = walk_with(
        {"index": [0.2, 0.7], "levered": [0.6, 0.6]}, tracking, "constraints.gross=0.95", "backtest.refit=1"
    )
    figures = summary(outcome)["strategies"]
    assert [figures[name]["periods_in_breach"] for name in ("index", "levered")] == [0, 36]
    _, gross, error = figures["levered"]["breaches"]
    assert gross == "gross exposure reaches 120%, above its limit of 95%"
    limits = [refit.fitted.policy.model.limits.tracking for refit in outcome.refits]
    assert error.startswith(
        f"tracking error reaches {100 * max(each.of(np.array([0.6, 0.6])) for each in limits):.6g}%"
    )

    u, root = cp.Variable(2), np.linalg.cholesky(limits[-1].covariance).T
    rules = [u >= 0, u <= 0.8, cp.norm1(u) <= 0.95, cp.norm(root @ (u - [0.2, 0.7])) <= 0.02]
    cp.Problem(cp.Minimize(cp.norm(u - 0.5)), rules).solve(cp.CLARABEL)
    assert_allclose(outcome.strategies["equal"].weights[-1], u.value, atol=1e-5)
    for name in ("policy", "static", "equal"):
        assert limits[-1].of(outcome.strategies[name].weights[-1]) < 0.02 + 1e-11


def test_a_benchmark_is_scaled_up_while_one_of_its_assets_has_no_history(caplog):
    returns = history().returns.copy()
    returns[: FIRST + 14, 1] = np.nan
    data = replace(without_factors(), returns=returns)
    outcome = walk_with({}, "constraints.tracking_error={max: 2%, benchmark: [0.3, 0.4]}", data=data)
    assert_allclose(outcome.refits[0].fitted.policy.model.limits.tracking.benchmark, [0.7])
    assert caplog.text.count("without enough history for asset '=bonds', the benchmark's other weights") == 1
    with pytest.raises(scapi.ScapiError, match="too little history for asset '=bonds', and no other"):
        walk_with({}, "constraints.tracking_error={max: 2%, benchmark: [0, 0.7]}", data=data)


def test_an_asset_without_returns_earns_cash_and_is_named_with_its_dates():
    returns = history().returns.copy()
    returns[: FIRST + 14, 1] = np.nan
    data = replace(without_factors(), returns=returns)
    outcome = walk_with({"bonds": [0, 0.8], "stocks": [0.8, 0]}, "backtest.cost=0", data=data)
    earned, cash = outcome.strategies["bonds"].account.returns, data.risk_free[FIRST:]
    assert_allclose(earned, np.r_[cash[:14], 0.8 * returns[FIRST + 14 :, 1] + 0.2 * cash[14:]])
    (caveat,) = strategy_caveats(outcome, "bonds")
    assert "14 missing returns" in caveat
    assert "'=bonds' between 1963-01 and 1964-02" in caveat
    assert not strategy_caveats(outcome, "stocks")


def test_one_ruined_policy_leaves_the_others_whole():
    outcome = walk_with({"reckless": [-40, 0], "mix": [0.5, 0.3]})
    assert (bool(outcome.ruin("reckless")), outcome.met_target("reckless")) == (True, False)
    table = pd.read_csv(io.BytesIO(result_files(outcome)["returns.csv"]), index_col="date")
    assert table["reckless"].last_valid_index() == outcome.ruin("reckless") < "1965-12"
    assert table["mix"].notna().all()


def test_long_names_stay_apart_in_the_notes_and_do_not_squeeze_the_picture():
    names = [f"{'a very long name, ' * 4}{ending}" for ending in ("first", "second")]
    plain, crowded = walk_with({}), walk_with({name: [-40, 0] for name in names})
    assert all(name in note for name in names for note in strategy_caveats(crowded, name))
    inches = []
    for figure in draw(plain), draw(crowded):
        figure.draw_without_rendering()
        inches.append(figure.axes[0].get_position().width * figure.get_figwidth())
    assert inches[1] > 0.95 * inches[0]


def test_the_target_is_compounded_once_a_year():
    data = replace(without_factors(), risk_free=np.full(16 * 12, 1.03 ** (1 / 12) - 1))
    for target, is_met, word in ((0.0299, True, "met"), (0.0301, False, "missed")):
        outcome = walk_with({"in cash": [0, 0]}, data=data, target=target)
        assert summary(outcome)["strategies"]["in cash"]["met_target"] is is_met
        assert f"in cash 3.00% {word}" in " ".join(result_text(outcome).split())


def test_nominal_figures_are_held_against_no_real_target_or_promise():
    outcome = walk_with({}, "assumptions={inflation: 2%}", target=0.01)
    assert "met_target" not in summary(outcome)["strategies"]["policy"]
    assert "promised" not in summary(outcome)
    assert "The target is real, and is not judged" in result_text(outcome)


def test_any_name_stays_text_and_moves_no_column():
    odd = ["=1+1", "../a/b", "$x^$", "_under", "Ωμέγα", "line\n\x1b[2J"]
    names = ["policy", "policy (own)", "Equal weights", "date", "risk_free", *odd]
    outcome = walk_with({name: [0.05 * number, 0] for number, name in enumerate(names)})
    kept = ["policy (own) (own)", "policy (own)", "Equal weights (own)", "date (own)", "risk_free (own)", *odd]
    contents, figures = result_files(outcome), summary(outcome)["strategies"]
    assert list(figures) == ["policy", "myopic", "static", "equal", *kept]
    for number, name in enumerate(kept):
        assert figures[name]["weights_file"] == f"weights-own-{number + 1}.csv"
        assert_allclose(pd.read_csv(io.BytesIO(contents[figures[name]["weights_file"]]))["stocks"], 0.05 * number)
    header = list(pd.read_csv(io.BytesIO(contents["returns.csv"])))
    assert header[:6] == ["date", "policy", "myopic", "static", "equal", "risk_free"]
    assert header[6:] == [*kept[:5], "'=1+1", *odd[1:-1], "line\\n\\x1b[2J"]
    assert "\x1b" not in result_text(outcome)
    assert contents["backtest.png"].startswith(b"\x89PNG")
    assert {*odd[:-1]} <= {text.get_text() for text in draw(outcome).axes[0].get_legend().get_texts()}
