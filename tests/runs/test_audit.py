"""An audit in a run folder, on the command line and in MLflow."""

import json
import shutil
import signal
import time
from pathlib import Path

import pandas as pd
import pytest

import scapi
from scapi.outputs.folders.loading import load_result
from scapi.outputs.folders.portfolio import load_audit
from scapi.outputs.tracking.store import Store
from scapi.outputs.tracking.uploading import upload
from scapi.portfolio.audit.banks import Banks
from tests.outputs.tracking.support import artifact_names, client, history, logged_runs
from tests.runs.support import SMALL, finish, run_scapi, small_problem, start_scapi, write_problem

AUDITED = SMALL + "audit: {iterates: [0, 1], times: [0, 0.5], states: [-1, 1], seeds: [0, 1], anchors: 128, paths: 256}"
COLUMNS = "iterate,time,state,seed,D,kappa_dir,kappa_dir_upper,kappa_occ,kappa_occ_upper,verdict"


@pytest.fixture(scope="module")
def audited(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audited") / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("RAY_ADDRESS", raising=False)
        return scapi.solve(small_problem(AUDITED), out=folder, audit=True), folder


@pytest.fixture
def banks_run(monkeypatch):
    places, run = [], Banks.run
    monkeypatch.setattr(
        Banks, "run", lambda job, index, backend: places.append(job.places[index]) or run(job, index, backend)
    )
    return places


def test_the_folder_holds_the_banks_and_the_report_shows_them(audited):
    result, folder = audited
    assert (folder / "audit.csv").read_text().splitlines()[0] == COLUMNS
    pd.testing.assert_frame_equal(pd.read_csv(folder / "audit.csv"), result.audit.table())
    assert load_result(folder).audit == result.audit
    assert "holds in 16" in (folder / "report.html").read_text()
    assert (folder / "audit.png").read_bytes().startswith(b"\x89PNG")


def test_a_killed_audit_loses_no_bank(audited, tmp_path, banks_run):
    process = start_scapi(tmp_path, "run", write_problem(tmp_path, AUDITED), "--audit", "--out", "run", "--no-tracking")
    while not Path("run/audit.json").exists():
        assert process.poll() is None
        time.sleep(0.005)
    process.send_signal(signal.SIGKILL)
    finish(process)
    kept = load_audit(Path("run")).banks
    assert 0 < len(kept) < 16
    assert load_result(Path("run")).audit is None
    assert scapi.solve(small_problem(AUDITED), out="run", resume=True, audit=True).audit == audited[0].audit
    assert len(banks_run) == 16 - len(kept)
    assert Path("run/audit.csv").read_bytes() == (audited[1] / "audit.csv").read_bytes()


def test_an_audit_on_ray_gives_the_same_banks(audited, tmp_path):
    arguments = "--audit", "--out", "run", "--no-tracking", "--ray", "local"
    done = run_scapi(tmp_path, "run", write_problem(tmp_path, AUDITED), *arguments)
    assert done.returncode == 0, done.stderr
    assert "holds in 16 of 16 banks" in done.stdout
    assert Path("run/audit.csv").read_bytes() == (audited[1] / "audit.csv").read_bytes()


def test_a_finished_run_can_be_audited_later_and_its_design_can_grow(audited, solved, banks_run):
    shutil.copytree(solved[1], "run")
    scapi.solve(small_problem(AUDITED.replace("seeds: [0, 1]", "seeds: 1")), out="run", resume=True, audit=True)
    assert scapi.solve(small_problem(AUDITED), out="run", resume=True, audit=True).audit == audited[0].audit
    assert scapi.solve(small_problem(AUDITED), out="run", resume=True, audit=True).audit == audited[0].audit
    assert len(banks_run) == 16


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("paths: 256", "paths: 512", "audit.paths was 256, and is now 512"), ("[0, 0.5]", "0", "8 finished banks would")],
)
def test_another_design_is_refused(audited, old, new, words):
    shutil.copytree(audited[1], "run")
    with pytest.raises(scapi.InputError, match=words):
        scapi.solve(small_problem(AUDITED.replace(old, new)), out="run", resume=True, audit=True)
    assert load_result(Path("run")).audit == audited[0].audit


@pytest.mark.parametrize("damage", [lambda text: text[:-99], lambda text: text.replace('"holds"', '"fine"'), str.upper])
def test_a_damaged_record_is_refused_by_name(audited, damage):
    shutil.copytree(audited[1], "run")
    Path("run/audit.json").write_text(damage(Path("run/audit.json").read_text()))
    with pytest.raises(scapi.InputError, match=r"audit\.json is damaged.*audit again"):
        scapi.solve(small_problem(AUDITED), out="run", resume=True, audit=True)


def test_mlflow_gets_every_bank_once():
    audit = scapi.solve(small_problem(AUDITED), out="run", audit=True, tracking=True, reference="auto").audit
    upload([Path("run")], Store.of_project())
    [run] = logged_runs()
    for name in "D", "kappa_dir", "kappa_dir_upper", "kappa_occ", "kappa_occ_upper", "iterate":
        assert history(run, f"bank.{name}") == list(enumerate(audit.table()[name]))
    assert run.data.metrics["audit.largest_kappa_occ"] == audit.table()["kappa_occ"].max()
    assert run.data.metrics["error_tail"] < 1e-3
    assert artifact_names(run) >= {"audit.csv", "audit.png"}
    table = client().load_table(run.info.experiment_id, "banks.json", [run.info.run_id])
    pd.testing.assert_frame_equal(table, audit.table(), check_dtype=False)
    assert "κ audit" in Path(client().download_artifacts(run.info.run_id, "report.html")).read_text()
    assert json.loads(Path("run/audit.json").read_text())["verdicts"]["holds"] == run.data.metrics["audit.holds"]
