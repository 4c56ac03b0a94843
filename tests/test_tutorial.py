"""Every fenced block of the tutorial, in order, in an empty folder."""

import json
import re
import shlex
from pathlib import Path

import pandas as pd

from tests.cli.conftest import cli  # noqa: F401
from tests.runs.fixtures import own_project  # noqa: F401

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.md"


def test_the_tutorial_runs(cli):  # noqa: F811
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", TUTORIAL.read_text("utf-8"), re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(code, {})
        elif language == "yaml":
            Path("fund.yaml").write_text(code)
        else:
            for program, *arguments in map(shlex.split, code.splitlines()):
                result = cli(*arguments)
                assert (language, program, result.exit_code) == ("sh", "scapi", 0), result.output

    assert all(Path(name).exists() for name in ("market.yaml", "today/report.html", "past/backtest.png"))
    weights = pd.read_csv("past/weights.csv", index_col="date")
    assert (weights.index[0], weights.index[-1], weights.shape[1]) == ("1990-01", "2017-03", 12)
    assert 0 <= weights.min(axis=None) < weights.max(axis=None) <= 0.25
    # Equal weights need no model, so pandas alone knows what they earned before costs of some 3 bp a year.
    returns = pd.read_csv("french.csv", index_col="dates").loc["1990":, weights.columns].mean(axis="columns")
    growth = json.loads(Path("past/summary.json").read_text())["strategies"]["equal"]["growth"]
    assert 0.0002 < (1 + returns).prod() ** (12 / len(returns)) - 1 - growth < 0.0005
