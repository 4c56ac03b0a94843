"""Small problems with a `trading:` block, and a way to fit their rules in a moment."""

from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest

import scapi
from scapi.outputs.folders.run import RunFolder
from tests.runs.support import MERTON, SMALL, small_problem

TRADING = "trading: {cost: {stocks: 0.2%, bonds: 0.1%}, per_year: 4}\n"
TRADED = SMALL + TRADING
DRIFTING = MERTON.replace("horizon: 10", "horizon: 1") + TRADING  # without factors, only drift causes trades


@contextmanager
def quick_fits(valuing_paths=128):
    """Few trials on few paths. Only the driver reads these numbers, so they hold on Ray too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("RAY_ADDRESS", raising=False)
        patch.setattr("scapi.portfolio.trading.fitting.MOST_TRIALS", 14)
        patch.setattr("scapi.portfolio.trading.fitting.PATHS", (64, 64))
        patch.setattr("scapi.portfolio.trading.valuing.PATHS", (valuing_paths, valuing_paths))
        yield


@pytest.fixture(scope="session")
def traded(tmp_path_factory):
    """The result of TRADED and its run folder. Copy the folder before changing it."""
    return _solve(TRADED, tmp_path_factory.getbasetemp() / "traded")


@pytest.fixture(scope="session")
def drifting(tmp_path_factory):
    return _solve(DRIFTING, tmp_path_factory.getbasetemp() / "drifting")


@cache
def _solve(text, folder):
    with quick_fits():
        return scapi.solve(small_problem(text), out=folder), folder


@contextmanager
def stopped_after(number):
    """Press Ctrl-C as soon as that trial is on disk, before MLflow has heard of it."""

    def save_and_stop(folder, trial, save=RunFolder.on_trial):
        save(folder, trial)
        if trial.number == number:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RunFolder, "on_trial", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            yield


def assert_same_rule(found, expected):
    assert found.trading == expected.trading
    ours, theirs = found.policy.to_arrays(), expected.policy.to_arrays()
    assert ours.keys() == theirs.keys()
    for name, array in theirs.items():
        np.testing.assert_array_equal(ours[name], array, name)
