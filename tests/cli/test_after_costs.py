"""What the commands print of a run with trading costs."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import scapi
from tests.runs.support import MERTON, write_problem
from tests.runs.traded import TRADED, quick_fits


def test_a_run_ends_with_the_table_after_costs_and_says_what_is_before_them(cli, traded, tmp_path, quick_evaluations):
    result, folder = traded
    shutil.copytree(folder, "run")
    printed = cli("run", write_problem(tmp_path, TRADED), "--out", "run", "--resume", "--no-tracking").stdout
    assert f"{result.certainty_equivalent.estimate:.4%} a year, before trading costs (at least" in printed
    assert "Trading on 4 dates a year, at costs of 0.1% to 0.2%.\nAfter costs, a year:" in printed
    for name, found in result.trading.by_name.items():
        rate, loss = found.certainty_equivalent.estimate, 1e4 * found.loss.estimate
        assert re.search(rf"{name} +{rate:.3%} ± [\d.]+ +{loss:.1f} bp +[\d.]+ bp +{found.turnover:.0%}\n", printed)
    assert "estimates, not bounds" in printed
    assert "Policies compared, a year, before trading costs:" in cli("evaluate", "run").stdout


def test_a_study_gives_the_rate_after_costs_of_the_runs_that_have_one(cli, tmp_path):
    file = write_problem(tmp_path, MERTON.replace("horizon: 10", "horizon: 1"))
    with quick_fits():
        done = cli("run", file, "--sweep", "trading={cost: 1%, per_year: 4},null", "--out", "all", "--no-tracking")
    assert done.exit_code == 0
    traded, free = pd.read_csv("all/comparison.csv", index_col="folder").iterrows()
    saved = json.loads(next(Path("all").glob("*cost*/seed-0/summary.json")).read_text())["trading"]["rule"]
    rate = saved["certainty_equivalent"]["estimate"]
    assert traded[1]["after_costs.certainty_equivalent"] == pytest.approx(rate)
    assert pd.isna(free[1]["after_costs.certainty_equivalent"])
    assert f"{rate:.3%} ±" in done.stdout
    assert "Only the CE after costs allows for trading costs" in done.stdout
    assert "The market or the investor differs" not in done.stdout
    assert scapi.compare(["all"]).table["after_costs"].dropna().tolist() == [rate]
