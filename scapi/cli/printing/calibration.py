"""What `scapi calibrate` prints, and what `scapi run` says of a `data:` file."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from scapi.data.loading import Listener
from scapi.outputs.text import aligned, printable
from scapi.problem.messages import counted
from scapi.problem.risk_model import RiskModel, solve

if TYPE_CHECKING:
    import pandas as pd

    from scapi.data.calibration import Calibration
    from scapi.runs.bootstrap import Bootstrap


logger = logging.getLogger("scapi")

MOST_ASSETS, MOST_TIES = 60, 6
_METHODS = {"auto": "with shrinkage and bias correction", "none": "by plain least squares"}


class Narrator(Listener):
    """Prints how a `data:` file was read. It says each thing once, though a sweep reads the data many times."""

    def __init__(self) -> None:
        self._said: set[object] = set()

    def tell(self, lines: Sequence[str]) -> None:
        if tuple(lines) not in self._said:
            self._said.add(tuple(lines))
            print_understood(lines)

    def warn(self, warning: str) -> None:
        if warning not in self._said:
            self._said.add(warning)
            super().warn(warning)

    def close(self, has_bootstrap: bool) -> None:
        if self._said and not has_bootstrap:
            print(
                "\nThe market is an estimate, and the certificate holds only within the model.\n"
                "Add --bootstrap 40 to see how far errors in its parameters move the weights and flatter the return."
            )


def print_understood(lines: Sequence[str]) -> None:
    print("\n".join(["Understood:", *(f"  {printable(line)}" for line in lines), ""]), flush=True)


def print_report(calibration: Calibration, out: Path | None) -> None:
    market, assets = calibration.market, calibration.assets
    rate = f"is {market.risk_free:.2%} a year" if market.risk_free_loadings is None else "moves with the factors"
    print(
        f"Estimated {counted(len(market.assets), 'asset')} and {counted(len(market.factors), 'factor')} "
        f"{_METHODS[calibration.shrinkage]}. The risk-free rate {rate}."
    )
    if isinstance(model := market.covariance, RiskModel):
        components = counted(len(model.factors) - len(market.factors), "statistical factor")
        shocks = " and the predictors' shocks" if market.factors else ""
        print(
            f"The covariance is a risk model of {components}{shocks}. "
            f"Specific risk is {np.median(model.specific / model.diagonal()):.0%} of the median asset's variance."
        )
    columns = {"periods": ",.0f", "mean": "z.2%", "standard error": ".2%", "mean used": "z.2%", "volatility": ".2%"}
    if market.factors:
        _print_factors(calibration)
        columns |= {"in-sample R²": "z.2%", "out-of-sample R²": "z.2%"}
    rows = list(assets.head(MOST_ASSETS).itertuples())
    rows += [("(average)", *assets.mean())] if len(assets) > 1 else []
    print("\nExcess returns, a year:\n")
    _print_table("asset", list(columns), ([name, *map(_cell, values, columns.values())] for name, *values in rows))
    if market.factors:
        print("\nR² is for one period, against the historical mean. Out of sample: the second half, expanding window.")
        _print_slopes(calibration, "asset", market.assets, calibration.slopes)
    if len(calibration.rates):
        _print_rates(calibration)
    if len(assets) > MOST_ASSETS:
        print(f"\nThese are the first {MOST_ASSETS} assets. scapi.calibrate, in Python, has the tables for all.")
    print("\nA run's certificate holds only within the model: errors in these parameters are extra.")
    print(
        f"Saved in {printable(str(out))}" if out else "Nothing was saved: add --out FILE to keep the market.",
        flush=True,
    )


def print_bootstrap(bootstrap: Bootstrap) -> None:
    draws, failures, levels = bootstrap.draws, bootstrap.failures, [0.05, 0.5, 0.95]
    table = draws.quantile(levels).T
    table.insert(0, "estimate", bootstrap.weights)
    largest = table.loc[table.abs().sum(axis="columns").nlargest(MOST_ASSETS).index]
    rows = largest.sort_values("estimate", ascending=False, kind="stable", key=lambda weights: weights.round(6))
    print(f"\nToday's weights over {counted(len(draws), 'bootstrap draw')}, with a 90% interval:\n")
    cells = ([name, *(f"{share:z.2%}" for share in shares)] for name, *shares in rows.itertuples())
    _print_table("asset", ["estimate", "5%", "median", "95%"], cells)
    if len(table) > len(rows):
        print(f"  ({counted(len(table) - len(rows), 'smaller position')} not shown)")
    low, median, high = bootstrap.turnover.quantile(levels)
    print(f"\nTurnover from the estimate's weights: {median:.1%} of wealth at the median ({low:.1%} to {high:.1%}).")
    if (spending := bootstrap.spending) is not None:
        low, median, high = spending.iloc[1:].quantile(levels)
        print(
            f"Today's spending: {spending.iloc[0]:.2%} of wealth a year at the estimate, and {median:.2%} at the "
            f"median ({low:.2%} to {high:.2%})."
        )
    print(f"Solved {len(draws):,} of {counted(len(draws) + len(failures), 'draw')}.")
    if failures:
        number, reason = next(iter(failures.items()))
        logger.warning(
            f"{counted(len(failures), 'draw')} could not be solved. They tend to be the extreme ones, so the "
            f"intervals are too narrow. Draw {number}: {reason}"
        )


def _print_factors(calibration: Calibration) -> None:
    columns = {
        "mean": ".4g",
        "last": ".4g",
        "persistence": ".4f",
        "standard error": ".4f",
        "in the model": ".4f",
        "half-life, years": ".3g",
        "Dickey-Fuller": ".2f",
    }
    rows = (
        [name, *map(_cell, values, columns.values()), "possible" if unit_root else "rejected"]
        for name, *values, unit_root in calibration.factors.itertuples()
    )
    print("\nFactors:\n")
    _print_table("factor", [*columns, "unit root"], rows)


def _print_rates(calibration: Calibration) -> None:
    market, rates, index = calibration.market, calibration.rates, calibration.market.relative_to
    columns = {"periods": ",.0f", "today": "z.2%", "long run": "z.2%", "volatility": ".2%", "R²": "z.1%"}
    subjects = ["the rate of cash"] * (market.risk_free_loadings is not None)
    subjects += [f"the expected growth of {printable(index.name)}, which wealth is measured against"] if index else []
    print(f"\nA year, {' and '.join(subjects)}:\n")
    rows = ([name, *map(_cell, values, columns.values())] for name, *values in rates.itertuples())
    _print_table("rate", list(columns), rows)
    if market.factors:
        _print_slopes(calibration, "rate", list(rates.index), calibration.rate_slopes)
    if index and index.variance > 0:
        covariances = np.r_[index.asset_covariance, index.factor_covariance]
        variances = np.r_[market.covariance.diagonal(), market.factor_covariance.diagonal()]
        correlations = covariances / np.sqrt(index.variance * variances)
        names, closest = [*market.assets, *market.factors], np.argsort(-np.abs(correlations), kind="stable")[:MOST_TIES]
        ties = ", ".join(f"{printable(names[each])} {correlations[each]:z.2f}" for each in closest)
        spanned = index.asset_covariance @ solve(market.covariance, index.asset_covariance) / index.variance
        print(f"\nThe largest correlations of the shocks of {printable(index.name)}: {ties}.")
        print(f"Without limits, the assets could hedge {spanned:.0%} of their variance.")


def _print_slopes(calibration: Calibration, noun: str, names: Sequence[str], table: pd.DataFrame) -> None:
    market = calibration.market
    slopes = table.to_numpy().reshape(len(names), len(market.factors), -1)[:MOST_ASSETS]
    shrunk = calibration.shrinkage == "auto"
    rows = (
        [name, *(f"{fitted:.3g} ({error:.2g})" + f" {used:>9.3g}" * shrunk for fitted, error, used in row)]
        for name, row in zip(names, slopes, strict=False)
    )
    print(f"\nSlopes for one period: least squares (standard error){', then as used' * shrunk}:\n")
    _print_table(noun, market.factors, rows)


def _cell(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"


def _print_table(noun: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(*aligned([[noun, *headings], *rows]), sep="\n")
