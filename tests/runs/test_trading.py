"""A trading rule's fit in the run folder: what is saved, and how it resumes."""

import json
import math
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import scapi
from scapi.outputs.folders.loading import load_result
from scapi.outputs.folders.run import result_files
from scapi.portfolio.assessment import UNKNOWN, Interval
from scapi.portfolio.trading.paths import Trading
from scapi.portfolio.trading_rule import Tuning
from scapi.workers.local import Worker
from tests.runs.support import contents, finish, small_problem, start_python, write_problem
from tests.runs.traded import DRIFTING, TRADED, assert_same_rule, quick_fits, stopped_after

KILLED_AFTER_THREE_TRIALS = """
import os, signal, sys
sys.path.insert(0, sys.argv.pop(1))
from scapi.cli import main
from scapi.outputs.progress import _Watcher
from tests.runs.traded import quick_fits

_Watcher.on_trial = lambda _, trial: trial.number == 3 and os.kill(os.getpid(), signal.SIGKILL)
with quick_fits():
    main()
"""


@pytest.fixture(autouse=True)
def quick():
    with quick_fits():
        yield


@pytest.fixture
def simulated(monkeypatch):
    """The tunings of the trials that are really run."""
    tunings = []

    def watched(worker, job, run=Worker.map):
        if isinstance(job, Trading) and not job.sample:
            tunings.append(job.rules[0].tuning)
        return run(worker, job)

    monkeypatch.setattr(Worker, "map", watched)
    return tunings


def tunings_of(result):
    return [trial.tuning for trial in result.trading.trials]


def test_the_folder_gives_the_result_back_and_a_person_can_read_the_trials(traded):
    result, folder = traded
    assert_same_rule(load_result(folder), result)
    table = pd.read_csv(folder / "trials.csv", index_col="number")
    assert list(table.index) == list(range(1, len(result.trading.trials) + 1))
    assert tuple(table.loc[table["loss"].idxmin(), list(Tuning._fields)]) == pytest.approx(result.policy.trading.tuning)
    saved = json.loads((folder / "summary.json").read_text())["trading"]
    assert saved["rule"]["certainty_equivalent"]["estimate"] == result.trading.rule.certainty_equivalent.estimate
    assert saved["to_target"]["turnover"] == result.trading.to_target.turnover


def test_a_ruinous_trial_and_unknown_figures_are_read_back(drifting):
    result, folder = drifting
    (first, *rest), rough = result.trading.trials, Interval(0.01, -math.inf, math.inf)
    rule = replace(result.trading.rule, certainty_equivalent=rough, loss=UNKNOWN, cost=math.nan)
    outcome = replace(result.trading, rule=rule, trials=(first._replace(loss=math.inf), *rest))
    shutil.copytree(folder, "run")
    for name, content in result_files(replace(result, trading=outcome)).items():
        Path("run", name).write_bytes(content)
    assert repr(load_result(Path("run")).trading) == repr(outcome)


def test_a_killed_fit_without_factors_runs_only_the_trials_that_it_lacks(tmp_path, drifting, simulated, capsys):
    arguments = "run", write_problem(tmp_path, DRIFTING), "--out", "run", "--no-tracking"
    done = finish(start_python(tmp_path, "-c", KILLED_AFTER_THREE_TRIALS, Path(__file__).parents[2], *arguments))
    assert done.returncode == -signal.SIGKILL, done.stderr
    assert "Running in this process" in done.stderr
    assert "fitting the trading rule: 0% done" in done.stderr
    assert_same_rule(scapi.solve(small_problem(DRIFTING), out="run", resume=True, progress=True), drifting[0])
    assert simulated == tunings_of(drifting[0])[3:]
    assert "which has 3 trials of a trading rule" in capsys.readouterr().err


def test_a_finished_run_without_factors_is_left_as_it_is(simulated):
    problem = small_problem(DRIFTING).with_settings(stop="iterations")
    first, before, count = scapi.solve(problem, out="run"), contents("run"), len(simulated)
    assert_same_rule(scapi.solve(problem, out="run", resume=True, ray="no-cluster-is-needed:1"), first)
    assert (contents("run"), len(simulated)) == (before, count)


def test_a_stop_during_the_replay_loses_no_trial(traded, simulated):
    for number in 5, 2:
        with stopped_after(number):
            scapi.solve(small_problem(TRADED), out="run", resume=True)
    assert_same_rule(scapi.solve(small_problem(TRADED), out="run", resume=True), traded[0])
    assert simulated == tunings_of(traded[0])
    assert contents("run")["trials.csv"] == contents(traded[1])["trials.csv"]


def test_the_trials_of_an_earlier_policy_go_when_the_run_iterates_further(traded, simulated, monkeypatch):
    with stopped_after(4):
        scapi.solve(small_problem(TRADED), out="run", iterations=1)
    shutil.copytree("run", "twin")
    simulated.clear()
    assert_same_rule(scapi.solve(small_problem(TRADED), out="run", resume=True), traded[0])
    assert simulated == tunings_of(traded[0])

    monkeypatch.setattr("scapi.runs.trading.fit_rule", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        scapi.solve(small_problem(TRADED), out="twin", resume=True)
    assert "trials.csv" not in contents("twin")


def test_free_trading_has_figures_and_no_trials():
    result = scapi.solve(small_problem(DRIFTING.replace("{stocks: 0.2%, bonds: 0.1%}", "0")), out="run")
    assert "trials.csv" not in contents("run")
    assert load_result(Path("run")).trading == result.trading
    assert result.trading.rule.cost == 0 < result.trading.rule.turnover
    assert "there is no rule to fit" in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda text: "", "it has no trials"),
        (lambda text: text[: text.index("\n3,") + 9], "trial 3 is missing or cut short"),
        (lambda text: text.replace("\n2,", "\n3,"), "trial 2 is missing or cut short"),
        (lambda text: text.replace("loss", "gain"), "it lacks 'loss'"),
        (lambda text: text.replace("\n1,", "\n1,x"), "could not convert"),
        (lambda text: text.replace("iterate 0", "iterate 7"), "trial 1 belongs to another problem, seed or iterate"),
    ],
)
def test_damaged_trials_are_refused_by_name(drifting, spoil, fault):
    shutil.copytree(drifting[1], "run")
    Path("run/trials.csv").write_text(spoil(Path("run/trials.csv").read_text()))
    with pytest.raises(scapi.InputError, match=f"trials.csv is damaged: {fault}.*solve the problem again"):
        load_result(Path("run"))
    Path("run/summary.json").unlink()
    with pytest.raises(scapi.InputError, match=f"trials.csv is damaged: {fault}.*delete it and resume"):
        scapi.solve(small_problem(DRIFTING), out="run", resume=True)


def test_a_finished_run_needs_all_its_trials_and_figures(drifting):
    shutil.copytree(drifting[1], "run")
    trials, summary = Path("run/trials.csv"), Path("run/summary.json")
    trials.write_text("".join(trials.read_text().splitlines(keepends=True)[:3]))
    with pytest.raises(scapi.InputError, match=r"trials.csv is damaged: its last trial is number 2, where summary"):
        load_result(Path("run"))
    trials.unlink()
    with pytest.raises(scapi.InputError, match=r"trials.csv is damaged: it is missing"):
        load_result(Path("run"))
    summary.write_text(summary.read_text().replace("turnover", "trades"))
    with pytest.raises(scapi.InputError, match=r"summary.json is damaged: it lacks 'turnover'"):
        load_result(Path("run"))


def test_a_result_shows_the_rate_after_costs_and_names_the_other(traded):
    result = traded[0]
    after = f"{result.trading.rule.certainty_equivalent.estimate:.3%} ±"
    assert "a year (continuous) before costs" in repr(result)
    assert f"after costs an estimated {after}" in repr(result)
    for words in (after, "all the way to the target", "Over the plan, before costs", "estimates, not bounds"):
        assert words in result._repr_html_()
