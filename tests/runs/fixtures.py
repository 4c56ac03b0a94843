"""Fixtures that the tests of runs and of the command line share."""

from functools import cache

import pytest

import scapi
from scapi.portfolio.evaluation.valuing import USUAL
from scapi.problem.file.python import load_model
from tests.portfolio.backtest.support import write_files
from tests.runs.models import write_model
from tests.runs.support import ENDOWMENT, EVALUATION, OUTSIDE_SETTINGS, SMALL, small_problem


@pytest.fixture(autouse=True)
def own_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in OUTSIDE_SETTINGS:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")


@pytest.fixture
def quick_evaluations(monkeypatch):
    """Fewer paths for `scapi.evaluate` and its command, in tests of how they are put together."""
    monkeypatch.setattr("scapi.runs.evaluating.THOROUGH", USUAL._replace(paths=1024))


@pytest.fixture(scope="session")
def solved(tmp_path_factory):
    """The small problem's result and its run folder. Copy the folder before changing it."""
    folder = tmp_path_factory.mktemp("solved") / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("RAY_ADDRESS", raising=False)
        return scapi.solve(small_problem(), out=folder), folder


@pytest.fixture(scope="session")
def endowment(tmp_path_factory):
    """The same with a moving rate, an L and optimal spending."""
    return _solve_once(ENDOWMENT, tmp_path_factory.getbasetemp() / "endowment")


@pytest.fixture(scope="session")
def evaluated(tmp_path_factory):
    """The same with an `evaluation:` block."""
    return _solve_once(SMALL + EVALUATION, tmp_path_factory.getbasetemp() / "evaluated")


@cache
def _solve_once(text, folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("RAY_ADDRESS", raising=False)
        return scapi.solve(small_problem(text), out=folder), folder


@pytest.fixture(scope="session")
def bootstrapped(tmp_path_factory):
    """The same for a problem with `data:`, with 10 draws. Its file is fund.yaml, beside the folder."""
    return _solve_bootstrapped(tmp_path_factory.getbasetemp() / "bootstrapped")


@cache
def _solve_bootstrapped(home):
    home.mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("RAY_ADDRESS", raising=False)
        return scapi.solve(scapi.load_problem(write_files(home)), out=home / "run", bootstrap=10), home / "run"


@pytest.fixture(scope="session")
def solved_model(tmp_path_factory):
    """The same for the tiny Diffusion, audited. Its file is `result.problem.source`."""
    return _solve_model(tmp_path_factory.getbasetemp() / "solved_model")


@cache  # or each conftest that imports the fixture would solve it again
def _solve_model(home):
    home.mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("RAY_ADDRESS", raising=False)
        return scapi.solve(load_model(write_model(home)), out=home / "run", audit=True), home / "run"
