"""`scapi evaluate`, and what `scapi run` prints of an assessment."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import scapi
from scapi.problem import dump_problem
from scapi.problem.differences import differing_keys
from scapi.runs.sources import in_market
from tests.problems import random_problem, with_rate_and_liability
from tests.runs.support import EVALUATION, GLIDE, MERTON, SMALL, contents, small_problem, write_problem

pytestmark = pytest.mark.usefixtures("quick_evaluations")

STORED = Path(__file__).parents[1] / "outputs/folders/stored"
MARKET = SMALL.partition("investor:")[0]


@pytest.fixture
def figures(cli):
    def run(*arguments):
        done = cli("evaluate", *arguments, "--format", "json")
        assert done.exit_code == 0, done.stderr
        return json.loads(done.stdout)

    return run


@pytest.fixture
def merton(cli):
    assert cli("run", write_problem(Path(), MERTON + EVALUATION), "--out", "merton", "--no-tracking").exit_code == 0
    return Path("merton")


def problem_in(result, text, *changes):
    return in_market(result, "problem.yaml", str(write_problem(Path(), text, "other")), changes)


def test_its_own_market_is_not_solved_again_and_nothing_is_saved(cli, evaluated, monkeypatch):
    monkeypatch.delattr("scapi.runs.evaluating.solve_aside")
    before, done = contents(evaluated[1]), cli("evaluate", evaluated[1])
    assert done.exit_code == 0
    assert "Against a target of 3% a year" in done.stdout
    assert f"(!) {GLIDE} breaks the mandate: stocks reaches 90%, over its maximum of 60%." in done.stdout
    assert "optimum there" not in done.stdout
    assert (contents(evaluated[1]), list(Path().iterdir())) == (before, [])


def test_useless_predictors_give_what_the_run_said(figures, solved):
    found, said = figures(solved[1], "--set", "assumptions.predictability=0"), solved[0].assessment.useless
    assert list(found) == ["optimum there", "solved"]
    assert said.lower < found["solved"]["certainty_equivalent"] < said.upper
    assert found["solved"]["loss_lower"] > 0


def test_csv_and_json_have_the_same_figures(cli, figures, merton):
    table, found = pd.read_csv(io.StringIO(cli("evaluate", merton, "--format", "csv").stdout)), figures(merton)
    assert list(table.pop("policy")) == ["solved", "60/40", f"'{GLIDE}"]
    pd.testing.assert_frame_equal(table, pd.DataFrame(found.values())[table.columns])
    assert found["60/40"]["weights"] == {"stocks": 0.6, "bonds": 0.4}


def test_set_changes_the_target_the_policies_or_the_investor(figures, merton):
    changes = ("evaluation.target=-20%", "evaluation.policies.60/40=null", "evaluation.policies.idle={cash: 100%}")
    found = figures(merton, "--set", *changes)
    assert list(found) == ["solved", GLIDE, "idle"]
    assert (found["idle"]["certainty_equivalent"], found["solved"]["shortfall"]) == pytest.approx((0.02, 0))
    found = figures(merton, "--set", "investor.risk_aversion=8", "constraints.upper=20%")
    assert found["optimum there"]["weights"] == pytest.approx({"stocks": 0.125, "bonds": 0.125})
    assert found["solved"]["certainty_equivalent"] == pytest.approx(0.02)  # twice the best position earns nothing
    assert found["solved"]["breaks_mandate"]


def test_a_run_of_the_first_release_is_evaluated(figures):
    folder = STORED / "format-1/solver.iterations=60/seed-0"
    found = figures(folder, "--set", "evaluation.policies.idle={}")
    certified = json.loads((folder / "summary.json").read_text())["certainty_equivalent"]["estimate"]
    assert found["idle"]["loss"] == pytest.approx(certified - 0.02, abs=2e-5)


def test_a_market_in_another_order_gives_the_same_figures(figures):
    rows = [{"name": "tilt", "coefficients": [1, -1, 0], "max": 0.1}]
    limits = {"lower": [0, -0.1, 0], "upper": [0.3, 0.4, 0.5], "linear": rows}
    limits |= {"gross": 0.65, "tracking_error": {"max": 0.06, "benchmark": [0.25, 0.2, 0]}}
    problem = with_rate_and_liability(random_problem(0, 3, 2, horizon=1, constraints=limits, tolerance=0.01))
    investor = scapi.Investor(4, 1, problem.start + np.array([0.5, -0.3]))
    scapi.solve(scapi.Problem(problem.market, investor, problem.constraints, problem.solver), out="run")

    def turned(value):
        if isinstance(value, dict):
            return {key: turned(each) for key, each in value.items()}
        return [turned(each) for each in reversed(value)] if isinstance(value, list) else value

    write_problem(Path(), json.dumps({"market": turned(yaml.safe_load(dump_problem(problem))["market"])}), "turned")
    change = "evaluation.policies.mix={A0: 0.1, A1: 0.2, A2: 0.4}"
    here, there = figures("run", "--set", change), figures("run", "--market", "turned.yaml", "--set", change)
    assert there["optimum there"]["weights"] == pytest.approx(here["solved"]["weights"], abs=5e-3)
    for name, found in here.items():
        assert (there[name]["weights"], there[name]["breaches"]) == (pytest.approx(found["weights"]), found["breaches"])
        for key in ("certainty_equivalent", "loss"):
            assert there[name][key] == pytest.approx(found[key], abs=1e-4)


class TestMarket:
    @pytest.mark.parametrize(
        "rest", ["", "investor: {risk_aversion: 0.1, horizon: 99, start: [3]}\nconstraints: {upper: 9}\n" + EVALUATION]
    )
    def test_only_the_market_of_a_file_is_taken(self, solved, rest):
        problem = problem_in(solved[0], MARKET.replace("risk_free: 0.02", "risk_free: 0.03") + rest)
        changed = [key for key in differing_keys(problem, small_problem()) if not key.startswith("solver.")]
        assert (changed, problem.evaluation) == (["market.risk_free"], None)

    @pytest.mark.parametrize("market", ["", MARKET])
    def test_assumptions_start_from_the_runs_state_and_set_replaces_them(self, solved, market):
        block = "assumptions: {expected_return: {stocks: 9%}, over: 1, predictability: 0.5}\n"
        for changes in ([], ["assumptions.predictability=1"]):
            expected = scapi.load_problem(write_problem(Path(), SMALL + block), changes)
            assert dump_problem(problem_in(solved[0], market + block, *changes)).startswith(
                dump_problem(expected).partition("investor:")[0]
            )

    def test_a_table_lies_beside_its_file_or_else_in_the_working_directory(self, solved):
        Path("views").mkdir()
        Path("views/table.csv").write_text("asset,volatility,expected return\nstocks,25%,8%\nbonds,5%,4%\n")
        source, saved = write_problem(Path("views"), "assumptions: {file: table.csv}"), str(solved[1] / "problem.yaml")
        for arguments in ((str(source), []), (None, ["assumptions.file=views/table.csv"])):
            assert in_market(solved[0], saved, *arguments).market.covariance[0, 0] == pytest.approx(0.25**2)

    def test_data_is_calibrated_after_set_and_equals_the_file_that_calibrate_writes(self, cli, bootstrapped):
        result, source = bootstrapped[0], bootstrapped[1].with_name("fund.yaml")
        assert cli("calibrate", source, "--set", "data.to=1960-12", "--out", "early.yaml").exit_code == 0
        early = in_market(result, "problem.yaml", "early.yaml", [])
        assert not differing_keys(early, in_market(result, "problem.yaml", str(source), ["data.to=1960-12"]))
        assert "market.covariance" in differing_keys(early, result.problem)
        assert early.start == result.problem.start

    def test_a_policy_without_factors_is_followed_from_the_state_of_a_market_with_some(self, figures, merton):
        short = ("--set", "investor.horizon=1")
        found = figures(merton, "--market", write_problem(Path(), SMALL, "other"), *short)
        assert found["solved"]["weights"] == pytest.approx({"stocks": 0.25, "bonds": 0.25})
        assert problem_in(scapi.solve(small_problem(MERTON)), SMALL).start == [0.2]


@pytest.mark.parametrize(
    ("market", "arguments", "message"),
    [
        (MARKET.replace("[dp]", "[ep]"), [], "lacks the factor 'dp' and has the factor 'ep'"),
        (MARKET.replace("bonds", "gold"), [], "lacks the asset 'bonds' and has the asset 'gold'"),
        (MERTON, [], "lacks the factor 'dp'"),
        (EVALUATION, [], "no `market:`, `data:` or `assumptions:` block"),
        (MARKET + "asumptions: {predictability: 0}", [], "Did you mean 'assumptions'"),
        (MARKET.replace("0.04", "-0.04"), [], "other.yaml: market.covariance"),
        ("assumptions: {volatility: {gold: 9%}}", [], "other.yaml: assumptions.volatility: unknown asset 'gold'"),
        (None, ["--market", "nowhere.yaml"], "nowhere.yaml: no such file"),
        (None, ["--set", "data.from=1990"], "Add --market with a `data:` file"),
        (None, ["--set", "investor.horizon=2"], "ends after 1 year"),
        (None, ["--set", "evaluation.policies.a={gold: 1}"], "--set evaluation.policies.a={gold: 1}: "),
    ],
    ids=range(11),
)
def test_bad_input_exits_2(cli, solved, market, arguments, message):
    given = ["--market", write_problem(Path(), market, "other")] if market else []
    done = cli("evaluate", solved[1], *given, *arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


@pytest.mark.parametrize(
    ("folder", "message"), [("diffusion-1", "Diffusion's run"), ("format-1", "several runs"), ("none", "not exist")]
)
def test_a_folder_without_one_portfolios_run_exits_2(cli, folder, message):
    done = cli("evaluate", STORED / folder)
    assert done.exit_code == 2
    assert message in done.stderr


def test_with_spending_the_tables_say_what_they_measure(cli, endowment):
    text = cli("evaluate", endowment[1], "--set", "evaluation.policies.mix=[0.3, 0.3]").stdout
    assert "relative to prices" in text
    assert "by year 1, after spending" in text
    assert "unknown" not in text


class TestRun:
    def resumed(self, cli, folder):
        return cli(
            "run", shutil.copytree(folder, Path("run")) / "problem.yaml", "--out", "run", "--resume", "--no-tracking"
        )

    def test_a_plain_run_has_one_line_on_useless_predictors(self, cli, solved):
        text = self.resumed(cli, solved[1]).stdout
        assert "If the predictors are useless, this policy's certainty equivalent is 2.7" in text
        assert "Policies compared" not in text

    def test_a_block_adds_the_tables(self, cli, evaluated):
        text = self.resumed(cli, evaluated[1]).stdout
        assert "Policies compared" in text
        assert "The least worst loss within the mandate: solved at ½." in text

    def test_a_bootstrap_adds_the_ranges(self, cli, bootstrapped):
        text = self.resumed(cli, bootstrapped[1]).stdout
        assert "the middle 90% of those from 10 resampled histories" in text
        assert f"is about {bootstrapped[0].assessment.estimation.expected:.2%}" in text

    def test_a_study_bootstraps_each_run_with_its_seed_and_only_once(self, cli, bootstrapped, monkeypatch):
        source = bootstrapped[1].with_name("fund.yaml")
        command = ("run", source, "--set", "data.factors=null", "--seeds", "1,2", "--out", "study", "--no-tracking")
        assert cli(*command).exit_code == 0
        assert cli(*command, "--resume", "--bootstrap", 10).exit_code == 0
        assert contents("study/seed-1")["bootstrap.csv"] != contents("study/seed-2")["bootstrap.csv"]
        monkeypatch.delattr("scapi.runs.bootstrap.with_bootstrap")
        assert cli(*command, "--resume", "--bootstrap", 10).exit_code == 0

    @pytest.mark.parametrize("study", [[], ["--seeds", "1,2"]])
    @pytest.mark.parametrize(("draws", "message"), [(10, "with a `data:` block"), (3, "from 10 to 10,000 draws")])
    def test_an_impossible_bootstrap_exits_2_and_leaves_nothing(self, cli, study, draws, message):
        done = cli("run", "stocks-bonds", "--bootstrap", draws, *study)
        assert (done.exit_code, list(Path().iterdir())) == (2, [])
        assert message in done.stderr
