"""A Diffusion's run folder: reading it back, resuming it, and running it on Ray."""

import csv
import json
import shutil
import threading
from pathlib import Path

import pytest

import scapi
from scapi.outputs.folders.files import read_arrays
from scapi.outputs.folders.loading import load_result
from scapi.problem.file.python import load_model
from tests.runs.models import STEERING, assert_same_policy, write_model
from tests.runs.support import modules_after, run_scapi, small_problem


def test_a_folder_holds_the_run_as_plain_data(solved_model):
    result, folder = solved_model
    assert_same_policy(scapi.load_policy(folder, result.problem), result.policy)
    saved = load_result(folder)
    assert (saved.status, saved.value, saved.iterates) == (result.status, result.value, result.iterates)
    assert saved.audit == result.audit
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["value"] == vars(result.value)
    assert summary["action"] == dict(zip(["lift", "=trim"], result.policy()[0], strict=True))
    rows = list(csv.DictReader((folder / "audit.csv").read_text().splitlines()))
    assert [float(row["fitted"]) for row in rows] == [row["fitted"] for row in result.audit.rows]
    assert [(row["state"], row["component"]) for row in rows[:2]] == [("1.0 -0.5", "height"), ("1.0 -0.5", "'=tilt")]

    assert {path.suffix for path in folder.glob("[!.]*")} == {".json", ".csv", ".html", ".npz"}
    for archive in folder.glob("*.npz"):
        assert {array.dtype.kind for array in read_arrays(archive).values()} <= set("biufU")


def test_the_error_of_the_actions_is_stored_and_an_older_folder_has_its_last_iterates(solved_model):
    result, folder = solved_model[0], Path(shutil.copytree(solved_model[1], "run"))
    assert load_result(folder).action_error == pytest.approx(result.action_error, nan_ok=True)
    summary = json.loads((folder / "summary.json").read_text())
    del summary["action_error"]
    (folder / "summary.json").write_text(json.dumps(summary))
    assert load_result(folder).action_error == result.iterates[-1].weight_error


def test_a_folder_is_compared_without_pytorch(solved_model):
    code = f"from scapi.outputs.comparison.comparing import compare; compare([{str(solved_model[1])!r}]).text()"
    assert not modules_after(code) & {"torch", "ray", "mlflow"}


def test_a_resumed_run_gives_the_same_bits_and_drops_the_audit_of_its_earlier_policy(solved_model, caplog):
    whole = solved_model[0]
    first = scapi.solve(whole.problem, out="run", iterations=1)
    assert first.value != whole.value
    assert "did not converge in 1 iteration" in caplog.text
    shutil.copy(solved_model[1] / "audit.json", "run")
    resumed = scapi.solve(whole.problem, out="run", resume=True, threads=1)
    assert_same_policy(resumed.policy, whole.policy)
    assert (resumed.value, resumed.iterates[0]) == (whole.value, first.iterates[0])
    assert not Path("run/audit.json").exists()

    written = Path("run/summary.json").stat().st_mtime_ns
    assert scapi.solve(whole.problem, out="run", resume=True).iterates == resumed.iterates
    assert Path("run/summary.json").stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("a - 0.5 * s", "a - 0.5001 * s", "drift"),
        (
            "steering_costs.running",
            "lambda t, s, a: steering_costs.running(t, s, a) - (t > 0.9) * 1.0",
            "running_reward",
        ),
        ("horizon=1.0", "horizon=2.0", "horizon (was 1.0, now 2.0)"),
    ],
)
def test_a_changed_model_is_refused_by_name(solved_model, tmp_path, old, new, named):
    folder = shutil.copytree(solved_model[1], Path("run"))
    changed = load_model(write_model(tmp_path, STEERING.replace(old, new)))
    for attempt in (lambda: scapi.load_policy(folder, changed), lambda: scapi.solve(changed, out=folder, resume=True)):
        with pytest.raises(scapi.InputError) as refusal:
            attempt()
        assert f": {named}. " in str(refusal.value)
    assert load_result(folder).value == solved_model[0].value


def test_other_settings_forbid_resuming_but_not_loading(solved_model):
    result, folder = solved_model[0], shutil.copytree(solved_model[1], Path("run"))
    other = result.problem.with_settings(anchors=64)
    with pytest.raises(scapi.InputError, match=r"solver.anchors \(was 32, now 64\)"):
        scapi.solve(other, out=folder, resume=True)
    assert scapi.load_policy(folder, other).problem.solver.anchors == 32


def test_the_two_kinds_of_run_are_never_taken_for_each_other(solved, solved_model):
    (model, folder), portfolio = solved_model, shutil.copytree(solved[1], Path("run"))
    for attempt, message in (
        (lambda: scapi.load_policy(folder), "never holds its functions.*--model .*steering.py:problem"),
        (lambda: scapi.load_policy(folder, small_problem()), "not of a Problem"),
        (lambda: scapi.load_policy(portfolio, model.problem), "needs no model"),
        (lambda: scapi.solve(model.problem, out=portfolio, resume=True), "was a portfolio, and is now a diffusion"),
    ):
        with pytest.raises(scapi.InputError, match=message):
            attempt()


@pytest.mark.parametrize("name", ["model.json", "policy.npz", "summary.json", "audit.json", "checkpoint.npz"])
def test_a_damaged_file_is_named(solved_model, name):
    folder = shutil.copytree(solved_model[1], Path("run"))
    (folder / name).write_bytes((folder / name).read_bytes()[:100])
    with pytest.raises(scapi.InputError, match=f"{name} is damaged"):
        scapi.solve(solved_model[0].problem, out=folder, resume=True, iterations=3)


def test_ray_gives_the_same_run_although_its_workers_cannot_import_the_model(solved_model, tmp_path):
    result, folder = solved_model
    place = ("--ray", "local", "--workers", "1", "--no-tracking")
    done = run_scapi(tmp_path, "run", result.problem.source, "--audit", "--out", "run", *place)
    assert done.returncode == 3, done.stderr
    assert "Running on 1 Ray actor" in done.stderr
    assert_same_policy(scapi.load_policy("run", result.problem), result.policy)
    assert load_result(Path("run")).value == result.value
    assert Path("run/audit.csv").read_text() == (folder / "audit.csv").read_text()


def test_a_function_that_cannot_travel_is_named_before_ray_starts():
    def drift(t, s, a, lock=threading.Lock()):  # noqa: B008
        return a

    functions = {"diffusion": lambda t, s, a: s[..., None], "terminal_reward": lambda s: -(s[:, 0] ** 2)}
    problem = scapi.Diffusion(drift=drift, **functions, horizon=1, start=[1], actions=1, lower=-1, upper=1)
    with pytest.raises(scapi.InputError, match=r"^drift cannot be sent to Ray's workers"):
        scapi.solve(problem, out="run", ray="local")
    assert not Path("run").exists()
