"""The published backtest of the pension example."""

import re
import textwrap
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from numpy.testing import assert_allclose

import scapi
from experiments.pension_backtest import blocks, sixty_forty


def test_its_data_is_the_block_in_the_comments_of_the_example():
    example = (files("scapi.examples") / "pension.yaml").read_text("utf-8")
    block = re.search(r"^#   data:\n(#    .*\n)+", example, re.MULTILINE).group()
    stated = yaml.safe_load(textwrap.dedent(re.sub("(?m)^#", "", block)))
    assert blocks(Path("PredictorData2024.csv"))["data"] == stated["data"]


def test_the_check_by_pandas_agrees_with_a_backtest_of_a_simulated_file():
    draws = np.random.default_rng(0).normal([0.008, 0.004, 0.004, 0.003], [0.04, 0.025, 0.02, 0.003], (864, 4))
    months = pd.DataFrame(draws, pd.period_range("1953-01", "2024-12", freq="M"), ["CRSP_SPvw", "ltr", "corpr", "infl"])
    months["Rfree"] = 0.003
    months.to_csv("months.csv", index_label="date")
    changes = ["data.factors=null", "data.moving_rate=false", "investor.start=null", "backtest={from: 1995, refit: 30}"]
    table = scapi.backtest(blocks(Path("months.csv")), changes).table
    checked = sixty_forty(months["1995":])
    assert_allclose(checked, table.loc["60/40", checked.index].astype(float), rtol=0, atol=1e-12)
