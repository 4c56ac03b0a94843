"""What a release stored must open in every later one. The folders in stored/ are never regenerated."""

import json
import shutil
from copy import copy
from dataclasses import fields, make_dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pydantic import create_model

import scapi
from scapi.data.mandate import read_mandate
from scapi.loop.records import Iterate
from scapi.outputs.comparison.comparing import compare
from scapi.outputs.folders import backtest, files, portfolio
from scapi.outputs.folders.files import read_arrays, run_folders
from scapi.outputs.folders.loading import load_result
from scapi.portfolio.audit.design import Design
from scapi.portfolio.backtest.plan import BacktestPlan, Rules
from scapi.portfolio.backtest.refit import Record, RuleRecord
from scapi.portfolio.findings import Bank, ErrorSplit
from scapi.portfolio.iteration.budget import Budget
from scapi.portfolio.paths.valuation import Rate
from scapi.portfolio.result import Certificate
from scapi.problem.file.python import load_model
from scapi.problem.settings import Settings
from tests.runs.support import run_scapi

STORED = Path(__file__).with_name("stored")
TIMES, STATES = [0, 0.4, 1], [[0.2], [-1.5], [3.0]]
WEIGHTS = {
    "format-1": [[0.247419934166, 0.309032026334], [0.162544398862, 0.274982240455], [0.381632653061, 0.367346938776]],
    "format-2": [[0.247419955219, 0.309032017912], [0.162544391604, 0.274982243359], [0.381632653061, 0.367346938776]],
    "format-3": [[0.267622441561, 0.348951023376], [0.181962394025, 0.31521504239], [0.399591836735, 0.408163265306]],
}
WRITTEN_TODAY = ["format-2", "format-3"]  # format 3 only adds to format 2: a moving rate, an L and spending


@pytest.fixture(params=range(1, files.FORMAT + 1))
def study(request):
    """A run stopped after two iterates, and one that converged."""
    return shutil.copytree(STORED / f"format-{request.param}", Path(f"format-{request.param}"))


def test_a_stored_policy_gives_the_weights_that_it_gave(study):
    policy = scapi.load_policy(run_folders(study)[1])
    np.testing.assert_allclose(policy(TIMES, STATES), WEIGHTS[study.name], rtol=0, atol=1e-11)
    assert (policy.assets, policy.factors) == (("stocks", "bonds"), ("dp",))


def test_a_stored_policy_spends_and_hedges_its_l_as_it_did():
    policy = scapi.load_policy(run_folders(STORED / "format-3")[1])
    np.testing.assert_allclose(policy.spending(TIMES, STATES), [0.048404758109, 0.048861333966, 0.05], rtol=1e-9)
    np.testing.assert_allclose(policy.holdings()["liability"], [0.017959183673, 0.040816326531], rtol=1e-9)
    assert policy.relative_to == "prices"


def test_a_stored_checkpoint_resumes(study):
    folder = run_folders(study)[0]
    before = load_result(folder)
    resumed = scapi.solve(before.problem, out=folder, resume=True, iterations=60)
    assert (before.status, resumed.status) == ("not_converged", "converged")
    assert resumed.iterates[:2] == before.iterates
    np.testing.assert_allclose(resumed.policy(TIMES, STATES), WEIGHTS[study.name], rtol=0, atol=1e-4)
    assert json.loads((folder / files.MANIFEST).read_text())["format"] == files.FORMAT


def test_a_stored_result_knows_its_error_and_why_it_stopped(study):
    stopped, converged = map(load_result, run_folders(study))
    assert (stopped.ending, converged.ending) == ("iterations", "plateau")
    assert stopped.weight_error >= stopped.iterates[-1].movement
    assert 0 < converged.weight_error < 2 * converged.tolerance


def test_a_stored_study_is_compared(study):
    assert "solver.iterations" in compare([study]).text()


def test_a_stored_diffusion_acts_as_it_did_and_resumes():
    folder = shutil.copytree(STORED / "diffusion-1", Path("saver"))
    problem, points = load_model(str(folder / "saver.py")), ([0, 0.4, 0.9], [[1], [0.7], [2]])
    actions = [[0.6238844919, 0.5040877079], [0.6249934395, 0.6283987099], [0.625000785, 0.8959488463]]
    np.testing.assert_allclose(scapi.load_policy(folder, problem)(*points), actions, rtol=1e-7)
    before = load_result(folder)
    resumed = scapi.solve(problem, out=folder, resume=True)
    assert (resumed.status, resumed.iterates[:2]) == ("converged", before.iterates)
    np.testing.assert_allclose(resumed.policy(*points)[:, 0], 0.05 / (2 * 0.2**2), rtol=1e-3)


def test_a_stored_audit_opens_and_gains_banks():
    folder = shutil.copytree(STORED / "audit-1", Path("audited"))
    before = load_result(folder)
    rows = pd.read_csv(folder / files.AUDIT_TABLE)
    assert [bank.place.iterate for bank in before.audit.banks] == rows["iterate"].tolist() == [0, 1]
    assert before.audit.largest["kappa_occ"] == pytest.approx(rows["kappa_occ"].max())
    wider = scapi.load_problem(folder / files.PROBLEM, ["audit.seeds=[0, 1]"])
    resumed = scapi.solve(wider, out=folder, resume=True, audit=True)
    assert tuple(bank for bank in resumed.audit.banks if not bank.place.seed) == before.audit.banks
    assert len(resumed.audit.banks) == 4
    assert resumed.audit.largest["kappa_occ"] == pytest.approx(before.audit.largest["kappa_occ"], rel=0.2)


def test_a_stored_backtest_keeps_its_refits_and_redoes_a_missing_one():
    folder = shutil.copytree(STORED / "backtest-1", Path("fund"))
    before = pd.read_csv(folder / "past/weights.csv", index_col="date")
    for name in "refits/1965-01.npz", "weights.csv", files.SUMMARY:
        (folder / "past" / name).unlink()
    done = run_scapi(folder, "backtest", "fund.yaml", "--out", "past", "--resume", "--no-tracking")
    assert done.returncode == 0, done.stderr
    after = pd.read_csv(folder / "past/weights.csv", index_col="date")
    pd.testing.assert_frame_equal(after[:"1964-12"], before[:"1964-12"], rtol=0, atol=1e-9)
    pd.testing.assert_frame_equal(after, before, rtol=0, atol=0.01)


def test_a_stored_mlflow_model_predicts_what_it_did():
    """The fixture lacks the model's own copy of the sources, which an installed scapi overrides."""
    import mlflow.pyfunc

    model = mlflow.pyfunc.load_model(str(shutil.copytree(STORED / "model-1", Path("model"))))
    weights = model.predict(pd.DataFrame({"time": TIMES, "dp": np.ravel(STATES)}))
    then = [[0.247419955137, 0.309032017945], [0.162544367796, 0.274982252882], [0.381632653061, 0.367346938776]]
    np.testing.assert_allclose(weights[["stocks", "bonds"]], then, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", WRITTEN_TODAY)
def test_a_new_policy_has_the_arrays_of_the_latest_stored_format(name):
    """Any other name or shape of array is a new format."""
    folder = run_folders(STORED / name)[1]
    stored, written = read_arrays(folder / files.POLICY), scapi.load_policy(folder).to_arrays()
    assert sorted(written) == sorted(stored)
    for key, array in stored.items():
        np.testing.assert_array_equal(written[key], array, strict=True)


@pytest.mark.parametrize(
    ("record", "keys"),
    [
        (Iterate, files.ITERATE_KEYS),
        (Certificate, files.CERTIFICATE),
        (Budget, portfolio.BUDGET_KEYS),
        (Rate, portfolio.RATE_KEYS),
        (Design, portfolio.DESIGN_KEYS),
        (Bank, portfolio.BANK_KEYS),
        (ErrorSplit, portfolio.ERROR_KEYS),
        (Record, backtest.RECORD_KEYS),
        (RuleRecord, backtest.RULE_RECORD_KEYS),
    ],
)
def test_no_field_of_a_stored_record_is_lost(record, keys):
    """A new field must be listed to be saved, and needs a default for the folders that lack it."""
    assert {field.name for field in fields(record)} == set(keys)


@pytest.mark.parametrize("name", WRITTEN_TODAY)
def test_a_stored_run_is_written_again_as_it_was(name):
    folder = run_folders(STORED / name)[1]
    result, arrays = load_result(folder), read_arrays(folder / files.CHECKPOINT)
    assert files.iterates_file(result.iterates) == (folder / files.ITERATES).read_bytes()
    # Today's holdings and spending are computed anew, and may round otherwise on another processor.
    summaries = json.dumps(portfolio.summary(result)), (folder / files.SUMMARY).read_text()
    written, stored = (json.loads(text, parse_float=lambda number: round(float(number), 10)) for text in summaries)
    assert written.items() <= stored.items()
    state = portfolio.parse_checkpoint(arrays, result.problem)
    Path("again.npz").write_bytes(portfolio.checkpoint_file(state, portfolio.digest(result.problem)))
    np.testing.assert_equal(read_arrays(Path("again.npz")), arrays)


def test_a_stored_audit_is_written_again_as_it_was():
    written = portfolio.audit_files(load_result(STORED / "audit-1"))
    assert written[files.AUDIT_TABLE] == (STORED / "audit-1" / files.AUDIT_TABLE).read_bytes()
    stored = json.loads((STORED / "audit-1" / files.AUDIT).read_text())
    assert json.loads(written[files.AUDIT]) == stored | {"format": files.FORMAT}


@pytest.mark.parametrize("block", ["backtest", "investor", "constraints", "solver"])
def test_a_later_key_changes_a_backtests_fingerprint_only_where_it_is_set(block):
    plan = BacktestPlan.of(read_mandate(str(STORED / "backtest-1/fund.yaml"), []))
    released = json.loads((STORED / "backtest-1/past/backtest.json").read_text())["fingerprints"]

    def extended(old, value):
        if isinstance(old, Rules | Settings):
            return create_model("Later", __base__=type(old), later=(float | None, None))(**vars(old), later=value)
        later = make_dataclass("Later", [("later", float, None)], bases=(type(old),), frozen=True)
        return later(**vars(old), later=value)

    def changed(value):
        sample, mandate, rules = copy(plan.sample), plan.mandate, plan.rules
        if block == "backtest":
            rules = extended(rules, value)
        elif block == "constraints":
            mandate = replace(mandate, constraints=extended(mandate.constraints, value))
        else:
            vars(sample)[block] = extended(getattr(sample, block), value)
        now = backtest.fingerprints(replace(plan, sample=sample, mandate=mandate, rules=rules))
        return [name for name in released if now[name] != released[name]]

    assert (changed(None), changed(0.5)) == ([], [block])
