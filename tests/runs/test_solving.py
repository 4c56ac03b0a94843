from pathlib import Path

import numpy as np
import pytest

import scapi
from scapi.loop.records import Progress
from scapi.outputs.progress import ProgressDisplay, time_left
from tests.runs.support import MERTON, modules_after, small_problem, write_problem


def test_every_public_name_resolves():
    assert all(getattr(scapi, name) for name in scapi.__all__)
    assert set(scapi.__all__) <= set(dir(scapi))
    assert not hasattr(scapi, "run")


def test_by_default_solve_writes_and_prints_nothing(capfd):
    result = scapi.solve(small_problem(MERTON))
    np.testing.assert_allclose(result.policy.holdings()["weight"], [0.25, 0.25])
    assert capfd.readouterr() == ("", "")
    assert not list(Path().iterdir())


def test_keywords_change_the_settings_and_an_early_stop_is_reported(caplog):
    result = scapi.solve(small_problem(), iterations=1, seed=7)
    assert (result.status, result.iterations, result.problem.solver.seed) == ("not_converged", 1, 7)
    assert "did not converge in 1 iteration" in caplog.text


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"anchor": 64}, "anchor"),
        ({"workers": 2}, "Add --ray local"),
        ({"ray": "local", "workers": 0}, "at least 1"),
        ({"ray": True}, "not a Ray address"),
    ],
)
def test_bad_options_are_named(options, fault):
    with pytest.raises(scapi.InputError, match=fault):
        scapi.solve(small_problem(), **options)


def test_a_path_is_not_a_problem():
    with pytest.raises(scapi.InputError, match="load_problem"):
        scapi.solve("fund.yaml")


def test_a_problem_without_factors_starts_no_ray(tmp_path):
    code = f"import scapi; scapi.solve(scapi.load_problem({str(write_problem(tmp_path, MERTON))!r}), ray='local')"
    assert not modules_after(code) & {"ray", "mlflow"}


def test_ray_address_is_the_default_place(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "no address")
    with pytest.raises(scapi.InputError, match="'no address' is not a Ray address"):
        scapi.solve(small_problem())


@pytest.mark.parametrize(
    ("elapsed", "share", "text"),
    [(5, 0, "not yet known"), (10, 0.25, "30 s"), (300, 0.5, "5 min"), (1800, 0.1, "4.5 h"), (9, 1, "1 s")],
)
def test_time_left(elapsed, share, text):
    assert text in time_left(elapsed, share)


def test_a_log_gets_a_few_plain_lines(capsys, monkeypatch, solved):
    monkeypatch.setenv("TTY_COMPATIBLE", "0")
    monkeypatch.setattr("scapi.outputs.progress.QUIET_SECONDS", np.inf)
    with ProgressDisplay(shown=True) as display:
        watcher = display.watcher()
        for shard in range(1000):
            watcher.on_progress(Progress("iterating", shard / 2000))
        watcher.on_iterate(solved[0].iterates[0])
        watcher.on_progress(Progress("certifying", 0.8))
    stdout, stderr = capsys.readouterr()
    iterate, certifying = stderr.splitlines()
    assert iterate.startswith("iterate  1: movement")
    assert iterate.endswith("left")
    assert certifying.startswith("certifying: 80% done")
    assert not stdout


def test_a_portfolio_is_solved_and_saved_without_pytorch():
    write_problem(Path())
    code = "import scapi; scapi.solve(scapi.load_problem('fund.yaml'), out='run')"
    assert "torch" not in modules_after(code)
