"""One seeded history, from which the tests cut their sources."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from scapi.data.series import read_history
from scapi.problem.messages import BadKeyError

MONTHS = pd.date_range("1985-01-31", periods=72, freq="ME")
DAYS = pd.bdate_range("1984-12-03", MONTHS[-1])
_random = np.random.default_rng(6)
_growth = np.exp(_random.normal(0.0003, 0.01, (len(DAYS), 3)))
DAILY_PRICES = pd.DataFrame(50 * _growth.cumprod(axis=0), DAYS, ["Food", "Oil", "Gold"])
PRICES = DAILY_PRICES.resample("ME").last()
RETURNS = (PRICES / PRICES.shift()).iloc[1:] - 1
SIGNAL = pd.Series(_random.normal(size=73).cumsum(), PRICES.index, name="signal")
YIELD = pd.Series(0.055 + 0.015 * np.sin(np.arange(73) / 7), PRICES.index, name="paper")
RATE = (YIELD.shift() / 12).dropna().rename("deposit")


def read(folder=Path(), start=None, **block):
    return read_history({"returns": RETURNS, "risk_free": "0.024", "from": start} | block, folder)


def refusal(folder=Path(), **block):
    with pytest.raises(BadKeyError) as caught:
        read(folder, **block)
    return str(caught.value)


def said(history):
    return "\n".join(history.understood)


def span(history):
    return str(history.periods[0]), str(history.periods[-1])


def changed(data, where, value):
    data = data.copy()
    data.iloc[where] = value
    return data


def assert_same(one, other):
    assert list(one.periods) == list(other.periods)
    assert (one.assets, one.factors, one.periods_per_year) == (other.assets, other.factors, other.periods_per_year)
    for name in ("returns", "risk_free", "states"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), rtol=1e-9, atol=1e-12, err_msg=name)
