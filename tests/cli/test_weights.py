import csv
import json

import numpy as np
import pytest

from scapi.cli.printing.tables import MOST_ROWS, Holdings
from tests.runs.support import MERTON, modules_after, write_problem


def test_json_and_csv_give_the_policy_in_full_precision(cli, solved):
    result, folder = solved
    expected = result.policy.holdings(0.5, [-0.25])
    command = ("weights", folder, "--time", "0.5", "--state", "dp=-25%", "--format")
    as_json = json.loads(cli(*command, "json").stdout)
    assert (as_json["time"], as_json["state"]) == (0.5, {"dp": -0.25})
    assert {part: as_json[part] for part in expected} == expected.to_dict()
    assert as_json["cash"]["weight"] == pytest.approx(1 - expected["weight"].sum())
    assert as_json["cash"]["weight"] == pytest.approx(as_json["cash"]["myopic"] + as_json["cash"]["hedging"])
    header, *rows = csv.reader(cli(*command, "csv").stdout.splitlines())
    assert header == ["asset", "weight", "myopic", "hedging"]
    assert [[float(cell) for cell in row[1:]] for row in rows] == expected.to_numpy().tolist()


def test_the_default_is_a_table_for_today(cli, solved):
    text = cli("weights", solved[1]).stdout
    assert "year 0 of 1, at dp = 0.2" in text
    assert f"{solved[0].policy.holdings().loc['stocks', 'weight']:.2%}" in text


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        (["--state", "pd=1"], "one of dp"),
        (["--state", "dp"], "FACTOR=VALUE"),
        (["--state", "dp=high"], "dp=high"),
        (["--state", "dp=1", "dp=2"], "twice"),
        (["--time", "2"], "0 to 1"),
        (["--time", "nan"], "NaN"),
    ],
)
def test_bad_arguments_exit_2(cli, solved, arguments, fault):
    done = cli("weights", solved[1], *arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert fault in done.stderr


def test_names_stay_text(cli, tmp_path):
    names = ["=SUM(A1)", "[red]x\x1b[2J"]
    problem = write_problem(tmp_path, MERTON.replace("[stocks, bonds]", json.dumps(names)), name="[bold]f")
    done = cli("run", problem, "--out", "run", "--no-tracking")
    assert "[bold]f" in done.stderr
    for text in (done.stdout, cli("weights", "run").stdout):
        assert r"[red]x\x1b[2J" in text
    assert cli("weights", "run", "--format", "csv").stdout.splitlines()[1].startswith("'=SUM(A1),")
    assert list(json.loads(cli("weights", "run", "--format", "json").stdout)["weight"]) == names


def test_a_shortened_table_still_adds_up():
    weight, myopic = np.random.default_rng(0).normal(size=(2, 100))
    holdings = Holdings(list(map(str, range(100))), np.column_stack([weight, myopic, weight - myopic]))
    shown = holdings.largest()
    assert (shown.assets[0], shown.assets[-1]) == (str(weight.argmax()), f"({100 - MOST_ROWS} others)")
    np.testing.assert_allclose(shown.shares.sum(axis=0), holdings.shares.sum(axis=0))


def test_weights_imports_nothing_that_is_slow_to_load(solved):
    modules = modules_after(f"from scapi.cli import app; app(['weights', {str(solved[1])!r}], standalone_mode=False)")
    assert "numpy" in modules
    assert not modules & {"ray", "mlflow", "torch", "pandas", "scipy.interpolate"}


# Merton's weights are (0.25, 0.25). The liability hedge is (1 − 1/γ)Σ⁻¹c = (0.075, 0.3).
AGAINST_L = MERTON.replace(
    "investor: {",
    """  relative_to: {name: "=L\\e[2J", growth: 0.01, variance: 0.01, asset_covariance: [0.004, 0.004]}
investor: {spending: {discount: 0.03}, """,
)


def test_every_format_names_l_splits_the_weights_in_three_and_gives_spending(cli, tmp_path):
    done = cli("run", write_problem(tmp_path, AGAINST_L), "--out", "run", "--no-tracking")
    weights = np.array([0.325, 0.55])
    variance = weights**2 @ [0.04, 0.01] - 2 * 0.004 * weights.sum() + 0.01
    growth = 0.02 + weights @ [0.04, 0.01] - 0.01 + 0.01 - 0.004 * weights.sum() - 4 * variance / 2
    speed = (0.03 + 3 * growth) / 4
    spending = speed / -np.expm1(-10 * speed)  # Merton's rule
    for text in done.stdout, cli("weights", "run").stdout:
        words = " ".join(text.split())
        assert "asset weight myopic liability hedging" in words
        assert "bonds 55.00% 25.00% 30.00% 0.00%" in words
        assert "(cash) 12.50% 50.00% -37.50% 0.00%" in words
        assert r"measured against =L\x1b[2J" in words
        assert f"Spending: {spending:.2%} of wealth a year" in words
    assert rf"{growth:.4%} a year relative to =L\x1b[2J, before spending" in done.stdout
    assert "\x1b" not in done.stdout + done.stderr

    as_json = json.loads(cli("weights", "run", "--format", "json").stdout)
    assert as_json["liability"] == pytest.approx({"stocks": 0.075, "bonds": 0.3})
    assert (as_json["relative_to"], as_json["spending"]) == ("=L\x1b[2J", pytest.approx(spending))
    assert as_json["cash"] == pytest.approx({"weight": 0.125, "myopic": 0.5, "liability": -0.375, "hedging": 0})
    row = next(csv.DictReader(cli("weights", "run", "--format", "csv").stdout.splitlines()))
    assert list(row) == ["asset", "weight", "myopic", "liability", "hedging", "relative_to", "spending"]
    assert (row["relative_to"], float(row["spending"])) == (r"'=L\x1b[2J", pytest.approx(spending))

    at_the_end = ("weights", "run", "--time", "10")
    assert "Spending: all that is left" in cli(*at_the_end).stdout
    assert json.loads(cli(*at_the_end, "--format", "json").stdout)["spending"] is None


def test_spending_without_an_l_adds_only_its_rate(cli, tmp_path, solved):
    cli(
        "run",
        write_problem(tmp_path, MERTON),
        "--set",
        "investor.spending={rate: 4.5%}",
        "--out",
        "run",
        "--no-tracking",
    )
    plain, spender = (json.loads(cli("weights", run, "--format", "json").stdout) for run in (solved[1], "run"))
    assert list(plain) == ["time", "state", "weight", "myopic", "hedging", "cash"]
    assert (list(spender), spender["spending"]) == ([*plain, "spending"], 0.045)
    assert "Spending: 4.50% of wealth a year (fixed)" in cli("weights", "run").stdout
