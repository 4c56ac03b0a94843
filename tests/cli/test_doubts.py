"""Input that is legal and probably in the wrong unit is warned of."""

import json
import math
from dataclasses import replace

import scapi
from scapi.cli.printing.result import print_result
from tests.problems import random_problem
from tests.runs.support import MERTON, run_scapi, small_problem, write_problem


def test_returns_that_look_like_percentages(tmp_path):
    plain, large = (
        run_scapi(tmp_path, "run", write_problem(tmp_path, text), "--no-tracking")
        for text in (MERTON, MERTON.replace("[0.04, 0.01]", "[4, 1]"))
    )
    assert (plain.returncode, large.returncode) == (0, 0)
    assert "warning" not in plain.stderr
    assert "warning: stocks is expected to earn 400% a year" in large.stderr


def test_a_state_far_from_the_anchors(tmp_path, solved):
    near, far = (run_scapi(tmp_path, "weights", solved[1], "--state", f"dp={dp}", "--format", "json") for dp in (2, 30))
    assert not near.stderr
    assert "warning: --state dp=30 is 38 standard deviations" in far.stderr
    assert json.loads(far.stdout)["cash"] == {"weight": 0, "myopic": 0, "hedging": 0}


def test_a_run_shows_its_expected_returns_before_it_solves(cli, tmp_path):
    said = " ".join(cli("run", write_problem(tmp_path), "--no-tracking").stderr.split())
    # exp(0.02 + 0.05 + 0.01 × 0.2) − 1 today, and exp(0.07) − 1 in the long run
    assert (
        said.index("stocks 7.47% 7.25% 20.00% 5.13% bonds") < said.index("(cash) 2.02% 2.02%") < said.index("iterate")
    )


def test_many_assets_are_abridged_to_the_highest_and_lowest(capsys):
    problem = random_problem(0, 40, 0)
    scapi.solve(problem, progress=True)
    names = [line.split()[0] for line in capsys.readouterr().err.splitlines() if line.startswith("  ")]
    ranked = [problem.market.assets[place] for place in (-problem.market.excess_return).argsort()]
    assert names == ["asset", *ranked[:5], "(30", *ranked[-5:], "(cash)"]


def test_the_library_warns_too_and_prints_nothing(caplog, capsys):
    scapi.solve(small_problem(MERTON.replace("[0.04, 0.01]", "[4, 1]")))
    assert "stocks is expected to earn 400%" in caplog.text
    assert "Expected total returns" not in "".join(capsys.readouterr())


def test_a_study_says_a_doubt_once_and_names_the_run(tmp_path):
    sweep = ("--sweep", "market.risk_free=0.02,0.5,0.6", "--seeds", "1,2", "--no-tracking")
    said = run_scapi(tmp_path, "run", write_problem(tmp_path, MERTON), *sweep).stderr
    assert (said.count("Expected total returns in market.risk_free=0.02/seed-1"), said.count("warning")) == (1, 1)
    assert "warning: market.risk_free=0.5/seed-1: cash is expected to earn 64.9% a year" in said


def test_a_tables_figures_come_back_as_they_were_stated(tmp_path):
    (tmp_path / "table.csv").write_text("Asset,Compound return,Volatility\nStocks,8.9%,25%\nCash,3%,0.5%\n")
    text = "assumptions: {file: table.csv, inflation: 2%}\ninvestor: {risk_aversion: 3, horizon: 8}\n"
    done = run_scapi(
        tmp_path, "run", write_problem(tmp_path, text + "constraints: {lower: 0, upper: 0}"), "--no-tracking"
    )
    said, printed = " ".join(done.stderr.split()), " ".join(done.stdout.split())
    assert said.startswith("note: assumptions.file")
    assert "an 8-year horizon" in said
    assert "Stocks 12.36% 12.36% 25.00% 8.90%" in said
    assert f"Certainty equivalent: {math.log(1.03 / 1.02):.4%} a year relative to inflation" in printed
    assert f"Compounded once a year: {1.03 / 1.02 - 1:.4%}" in printed


def test_a_bound_or_an_error_at_the_level_of_rounding_prints_as_a_small_number(solved, capsys):
    result = solved[0]
    exact = replace(result.certainty_equivalent, gap=0.0)
    print_result(replace(result, certainty_equivalent=exact, weight_error=7e-24))
    printed = capsys.readouterr().out
    assert "at most 0.001 bp a year" in printed
    assert "under 0.000001% of wealth" in printed
