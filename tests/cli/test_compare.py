import csv
import io
import json
from pathlib import Path

import pytest

from tests.outputs.comparison.folders import save, shifted
from tests.runs.support import MERTON, write_problem


@pytest.fixture
def runs(solved, tmp_path):
    return [save(shifted(solved[0], seed / 100), tmp_path / f"run-{seed}", seed=seed) for seed in (1, 2)]


def test_it_prints_the_table_and_says_where_the_figure_is(cli, runs):
    done = cli("compare", *runs)
    assert done.exit_code == 0
    assert "2 runs that differ only in solver.seed." in done.stdout
    assert "Saved comparison/comparison.png" in done.stdout
    assert Path("comparison/comparison.png").read_bytes().startswith(b"\x89PNG")


def test_csv_and_json_have_stdout_to_themselves_and_share_a_folder(cli, runs):
    table, document = (cli("compare", *runs, "--format", name) for name in ("csv", "json"))
    assert [row["seed"] for row in csv.DictReader(io.StringIO(table.stdout))] == ["1", "2"]
    assert json.loads(document.stdout)["metrics"]["runs"] == 2
    assert "Saved comparison/comparison.png" in table.stderr
    assert "Saved comparison/comparison.png" in document.stderr


def test_it_overwrites_nothing(cli, runs):
    mine = Path("comparison/comparison.csv")
    mine.parent.mkdir()
    mine.write_text("mine")
    assert "Saved comparison-2/comparison.png" in cli("compare", *runs).stdout
    for out in (mine.parent, mine / "below"):
        refused = cli("compare", *runs, "--out", out)
        assert refused.exit_code == 2
        assert f"{mine} already exists" in refused.stderr
    assert [path.read_text() for path in mine.parent.iterdir()] == ["mine"]


def test_a_folder_that_is_no_run_is_refused_by_name(cli, runs):
    done = cli("compare", *runs, "nowhere")
    assert done.exit_code == 2
    assert "nowhere does not exist" in done.stderr
    assert not Path("comparison").exists()


def test_a_sweep_over_risk_aversion_ends_in_a_frontier_with_the_users_policy(cli, tmp_path):
    problem = write_problem(tmp_path, MERTON + "evaluation: {policies: {60/40: {stocks: 60%, bonds: 40%}}}\n")
    done = cli("run", problem, "--sweep", "investor.risk_aversion=2,4", "--out", "study", "--no-tracking")
    assert done.exit_code == 0
    assert "The frontier:" in done.stdout
    rows = list(csv.DictReader(io.StringIO(Path("study/frontier.csv").read_text())))
    assert [row["policy"] for row in rows] == ["solved", "solved", "60/40"]
    assert [float(row["volatility"]) ** 2 for row in rows] == pytest.approx([0.05 / 4, 0.05 / 16, 0.016], rel=0.02)
    assert "frontier.csv and comparison.json beside it" in cli("compare", "study").stdout
    assert Path("comparison/frontier.csv").read_bytes() == Path("study/frontier.csv").read_bytes()
