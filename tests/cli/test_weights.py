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
