"""A small simulated history, as a user's files and as a mandate."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import scapi
from experiments.histories import simulate
from scapi.data.mandate import read_mandate
from scapi.portfolio.backtest.plan import BacktestPlan
from scapi.runs.backtest import run_backtest
from scapi.workers.placement import Placement

MARKET = scapi.Market(
    risk_free=0.02,
    assets=["stocks", "=bonds"],
    factors=["signal"],
    excess_return=[0.05, 0.015],
    covariance=[[0.03, 0.001], [0.001, 0.005]],
    loadings=[[0.08], [0.0]],
    mean_reversion=[[1.0]],
    factor_mean=[0.0],
    factor_covariance=[[2.0]],
    cross_covariance=[[-0.2], [0.0]],
)

FILE = """\
data:
  returns: {file: history.csv, columns: [stocks, "=bonds"], unit: decimal}
  risk_free: {file: history.csv, column: cash}
  factors: [{name: signal, file: history.csv, column: signal}]
investor: {risk_aversion: 4, horizon: 1}
constraints: {lower: 0, upper: 0.8, budget: {max: 1}}
solver: {certificate_paths: 256, knots: 3, anchors: 64, features: 3, tolerance: 0.01}
"""


@cache
def history():
    """1950 to 1965."""
    return simulate(MARKET, 16 * 12, seed=1)


def write_files(folder, data=None):
    data = data or history()
    table = pd.DataFrame(data.returns, data.periods, data.assets).assign(cash=data.risk_free, signal=data.states[1:, 0])
    table.to_csv(folder / "history.csv", index_label="date")
    (folder / "fund.yaml").write_text(FILE)
    return folder / "fund.yaml"


def walk(data, *changes, **parts):
    """The outcome of the file's backtest, on this history."""
    with TemporaryDirectory() as folder:
        mandate = replace(read_mandate(write_files(Path(folder)), changes), history=data, **parts)
    return run_backtest(BacktestPlan.of(mandate), Placement(None, None), None, None, progress=False)
