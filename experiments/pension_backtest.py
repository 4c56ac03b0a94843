"""`python -m experiments.pension_backtest FILE [--out DIR]` backtests the `pension` example against 60/40.

FILE is Amit Goyal's and Ivo Welch's PredictorData2024.csv. The investor, limits and policies are the example's, and
every other setting is a default. The figures of 60/40 are then checked by pandas alone.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import scapi
from scapi.problem.file.reading import read_document

ASSETS = {"stocks": "CRSP_SPvw", "treasuries": "ltr", "corporates": "corpr"}
MIX, COST, RISK_AVERSION, SPAN = {"CRSP_SPvw": 0.6, "ltr": 0.4}, 0.001, 5, 36  # the span is in months
CHECK_TOLERANCE = 1e-12


def blocks(file: Path) -> dict[str, Any]:
    """The example, with the `data:` block of its comments in place of its market."""
    example, source = read_document("pension", ())[0], {"file": str(file)}
    data = {
        "returns": [source | {"name": name, "column": column} for name, column in ASSETS.items()],
        "risk_free": source | {"column": "Rfree"},
        "factors": [
            source | {"name": "bill_rate", "column": "tbl"},
            source | {"name": "dp", "formula": "log(D12 / Index)"},
        ],
        "moving_rate": True,
        "relative_to": source | {"name": "inflation", "column": "infl"},
        "from": "1953-01",
        "to": "2024-12",
    }
    return {"data": data} | {key: example[key] for key in ("investor", "constraints", "evaluation")}


def sixty_forty(months: pd.DataFrame) -> pd.Series:
    """The real figures of 60/40, bought from cash and rebalanced monthly, from the tested rows of the file."""
    mix = pd.Series(MIX)
    grown = (1 + months[mix.index]) * mix
    drifted = grown.div(grown.sum(axis=1), axis=0).shift(fill_value=0)
    traded = (drifted - mix).abs().sum(axis=1)
    net = grown.sum(axis=1) * (1 - COST * traded)
    real, excess = net / (1 + months["infl"]), net - 1 - months["Rfree"]
    wealth, power = real.cumprod(), 1 - RISK_AVERSION
    spans = pd.concat([real, real.iloc[: SPAN - 1]]).rolling(SPAN).apply(np.prod, raw=True).dropna()
    figures = {
        "certainty_equivalent": np.log((spans**power).mean()) / (power * SPAN / 12),
        "growth": wealth.iloc[-1] ** (12 / len(real)) - 1,
        "volatility": real.std() * np.sqrt(12),
        "sharpe_ratio": excess.mean() / excess.std() * np.sqrt(12),
        "max_drawdown": (1 - wealth / wealth.cummax().clip(lower=1)).max(),
        "turnover": 12 * traded.mean(),
    }
    return pd.Series(figures)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.pension_backtest", description=__doc__)
    parser.add_argument("file", type=Path, help="PredictorData2024.csv")
    parser.add_argument("--out", type=Path, default=Path("runs/pension-backtest"), help="its refits are kept")
    arguments = parser.parse_args()
    try:
        result = scapi.backtest(blocks(arguments.file), out=arguments.out, resume=arguments.out.exists(), progress=True)
    except scapi.InputError as error:
        parser.error(str(error))
    print(result.table.T.to_string(), *result.notes, sep="\n")

    promises = result.refits[["model_certainty_equivalent", "model_myopic_certainty_equivalent"]]
    print(f"\nPromised:\n{promises.agg(['mean', 'min', 'max']).to_string()}")
    print(f"\nReal wealth at the end:\n{result.wealth.iloc[-1].to_string()}")
    gaps = np.log(result.wealth["policy"] / result.wealth["60/40"]).diff().dropna()
    yearly, stocks = gaps.groupby(gaps.index.year).sum(), result.weights["policy"]["stocks"]
    print(
        f"\nThe policy's log growth less that of 60/40: {yearly.mean():.2%} a year, standard error {yearly.sem():.2%}"
    )
    print(f"Before 2000: {yearly.loc[:1999].sum() / yearly.sum():.0%} of it, at {stocks[:'1999'].mean():.1%} in stocks")

    months = pd.read_csv(arguments.file, thousands=",", index_col=0).loc[199501:202412]
    checked = sixty_forty(months)
    difference = (checked - result.table.loc["60/40", checked.index]).abs().max(skipna=False)
    print(f"\n60/40 by pandas alone differs by at most {difference:.1e}:\n{checked.to_string()}")
    return 0 if result.status == "converged" and difference < CHECK_TOLERANCE else 3


if __name__ == "__main__":
    sys.exit(main())
