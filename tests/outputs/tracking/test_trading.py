"""What MLflow gets of a trading rule's fit."""

import shutil
from pathlib import Path

import scapi
from scapi.outputs.tracking.store import Store
from scapi.outputs.tracking.uploading import upload
from tests.outputs.tracking.support import artifact_names, curve, history, logged_runs, warnings_in
from tests.runs.support import small_problem
from tests.runs.traded import TRADED, quick_fits, stopped_after


def test_each_trial_is_one_step_through_a_stop_a_second_fit_and_an_upload(server, traded, caplog):
    import mlflow.pyfunc

    with quick_fits():
        with stopped_after(3):
            scapi.solve(small_problem(TRADED), out="run", tracking=True, iterations=1)
        assert [step for step, _ in history(logged_runs()[0], "trial.loss")] == [1, 2]
        upload([Path("run")], Store.of_project())
        first = history(logged_runs()[0], "trial.loss")
        assert [step for step, _ in first] == [1, 2, 3]

        with stopped_after(2):  # of the fit to the converged policy
            scapi.solve(small_problem(TRADED), out="run", resume=True)
        result = scapi.solve(small_problem(TRADED), out="run", resume=True, tracking=True)
    shutil.copytree(traded[1], "untracked")
    upload([Path("run"), Path("untracked")], Store.of_project())

    live, uploaded = sorted(logged_runs(), key=lambda run: run.data.tags["scapi.folder"])
    trials, rule = result.trading.trials, result.trading.rule
    assert history(uploaded, "trial.loss") == curve(trials, "loss")
    assert history(uploaded, "trial.payback") == [(trial.number, trial.tuning.payback) for trial in trials]
    assert history(live, "trial.loss") == first + [(3 + number, loss) for number, loss in curve(trials, "loss")]
    assert [value for _, value in history(live, "trial.iterate")] == [1] * 3 + [result.iterations] * len(trials)
    for run in live, uploaded:
        metrics, params = run.data.metrics, run.data.params
        assert history(run, "after_costs.certainty_equivalent") == [(0, rule.certainty_equivalent.estimate)]
        assert (metrics["after_costs.loss_upper"], metrics["after_costs.turnover"]) == (rule.loss.upper, rule.turnover)
        assert metrics["to_target.cost"] == result.trading.to_target.cost
        assert metrics["tuning.payback"] == result.policy.trading.tuning.payback
        assert params["trading.cost"] == "{'stocks': 0.002, 'bonds': 0.001}"
        assert (params["trading.per_year"], params["trading.max_turnover"]) == ("4.0", "none")
        assert "trials.csv" in artifact_names(run)
    policy = mlflow.pyfunc.load_model(f"runs:/{uploaded.info.run_id}/policy").unwrap_python_model().policy
    assert policy.trade(0, None, [0.1, 0.1]).tolist() == result.policy.trade(0, None, [0.1, 0.1]).tolist()
    assert not warnings_in(caplog)
