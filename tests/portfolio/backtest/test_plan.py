import numpy as np
import pandas as pd
import pytest

from scapi.data.history import History
from scapi.portfolio.backtest.plan import RefitSchedule, date_labels, read_rules


def dates(first, last, frequency="M", per_year=12, **block):
    periods = pd.period_range(first, last, freq=frequency)
    count = len(periods)
    history = History(
        periods, per_year, ("a",), ("z",), np.zeros((count, 1)), np.zeros(count), np.zeros((count + 1, 1))
    )
    schedule = RefitSchedule.of(history, *read_rules(block))
    return date_labels(periods[schedule.traded]), [date_labels(periods[list(chain)]) for chain in schedule.chains]


@pytest.mark.parametrize(
    ("span", "first", "count"),
    [
        (("1969-07", "2024-12"), "1995-01", 30),
        (("1949-01", "2017-03"), "1988-01", 30),
        (("1980-01", "2021-12"), "1994-01", 28),  # a third
        (("2000-07", "2015-12"), "2011-01", 5),  # ten years
        (("2010-01", "2015-12"), "2013-01", 3),  # half
        (("2010-01", "2010-12"), "2010-07", 1),
        (("1990Q1", "2004Q4", "Q", 4), "2000Q1", 5),
        (("2010-01-04", "2013-12-20", "W", 52), "2012-01-01", 2),
    ],
)
def test_the_default_start(span, first, count):
    traded, _ = dates(*span)
    assert (traded[0], len(traded)) == (first, count)


def test_refits_count_from_the_date_given():
    traded, chains = dates("2000-01", "2011-12", refit="0.5", **{"from": "2010-03"})
    assert traded == ["2010-03", "2010-09", "2011-03", "2011-09"]
    assert chains == [traded[:3], traded[3:]]


def test_more_data_moves_the_start_but_no_chain():
    (short, short_chains), (long, long_chains) = dates("1950-01", "2020-12"), dates("1950-01", "2022-12")
    assert short[0] != long[0]
    assert [chain for chain in short_chains[:-1] if chain not in long_chains] == short_chains[:1]
    assert long_chains[0] == short_chains[1] == ["1992-01", "1993-01", "1994-01"]
