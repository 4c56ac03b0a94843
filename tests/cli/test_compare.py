import csv
import io
import json
from pathlib import Path

import pytest

from tests.outputs.comparison.folders import save, shifted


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
