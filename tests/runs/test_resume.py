"""A stopped run goes on to the same answer, and redoes no finished iterate."""

import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import scapi
from scapi.loop.records import Observer
from scapi.outputs.folders.files import load_iterates, read_arrays
from scapi.outputs.folders.loading import load_result
from scapi.outputs.folders.portfolio import checkpoint_file, digest, parse_checkpoint
from scapi.portfolio.engine import run_loop
from scapi.workers.local import Worker
from tests.problems import one_asset_problem
from tests.runs.support import (
    ENDOWMENT,
    MERTON,
    SMALL,
    contents,
    environment,
    finish,
    run_scapi,
    small_problem,
    start_python,
    start_scapi,
    write_problem,
)


def assert_same_answer(first, second):
    for name, array in first.policy.to_arrays().items():
        np.testing.assert_array_equal(second.policy.to_arrays()[name], array, err_msg=name)
    assert (first.status, first.certainty_equivalent) == (second.status, second.certainty_equivalent)
    assert [replace(each, seconds=0) for each in first.iterates] == [
        replace(each, seconds=0) for each in second.iterates
    ]


class Checkpoints(Observer):
    def __init__(self, problem):
        self.files, self.digest = [], digest(problem)

    def on_state(self, state):
        self.files.append(checkpoint_file(state, self.digest))


@pytest.mark.parametrize(
    "problem",
    [
        one_asset_problem(5, 6, lower=0, upper=1).with_settings(tolerance=2e-4),
        one_asset_problem(10, 30, sharpe=1.0, speed=0.3).with_settings(tolerance=1e-2),
        one_asset_problem(5, 2, lower=0, upper=1).with_settings(
            recipe="paper", anchors=64, paths=8, steps=4, output="actions", field="table", outside="clamp", warp=0.3
        ),
        small_problem(ENDOWMENT).with_settings(stop="iterations", iterations=5),
    ],
    ids=["growing features", "safeguards", "action damping", "moving rate, L and spending"],
)
def test_every_checkpoint_leads_to_the_same_bits(problem):
    problem = problem.with_settings(certificate_paths=256)
    checkpoints = Checkpoints(problem)
    with Worker(problem, 2) as worker:
        whole = run_loop(problem, worker, [checkpoints])
        assert len(checkpoints.files) == whole.iterations > 4
        for content in checkpoints.files:
            Path("checkpoint.npz").write_bytes(content)
            state = parse_checkpoint(read_arrays(Path("checkpoint.npz")), problem)
            assert_same_answer(run_loop(problem, worker, state=state), whole)


# The command, held at the first line that starts with a cue. Left to run, it might finish before the signal came.
HELD_AT_A_CUE = """
import signal, sys, time
from scapi.cli import main
from scapi.outputs.progress import ProgressDisplay

def say_and_wait(display, line, say=ProgressDisplay.say, cue=sys.argv.pop(1)):
    say(display, line)
    while line.startswith(cue):
        time.sleep(0.01)

ProgressDisplay.say = say_and_wait
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored
main()
"""


def test_a_run_that_is_killed_again_and_again_ends_with_the_same_answer(tmp_path, solved):
    """It is stopped as it starts, between iterates, by Ctrl-C, and in the certificate."""
    arguments = ("run", write_problem(tmp_path), "--out", "run", "--resume", "--no-tracking")
    stops = [("Solving", signal.SIGKILL), ("iterate", signal.SIGKILL), ("iterate", signal.SIGINT)]
    kept, counts = (), []
    for cue, stop in [*stops, ("certifying", signal.SIGKILL)]:
        process = start_python(tmp_path, "-c", HELD_AT_A_CUE, cue, *arguments)
        next(line for line in process.stderr if line.startswith(cue))
        process.send_signal(stop)
        done = finish(process)
        assert done.returncode == (1 if stop == signal.SIGINT else -stop)
        assert "Traceback" not in done.stderr
        saved = load_iterates(tmp_path / "run")
        assert saved[: len(kept)] == kept  # to the seconds that they took, so they were not redone
        kept = saved
        counts.append(len(saved))
    assert counts == [0, 1, 2, solved[0].iterations]
    last = run_scapi(tmp_path, *arguments)
    assert last.returncode == 0
    assert "iterate  1" not in last.stderr
    assert load_iterates(tmp_path / "run") == kept
    assert_same_answer(load_result(tmp_path / "run"), solved[0])


@pytest.mark.parametrize("manifest", [b"", b'{"format": 1, "name": "fund"}'], ids=["claimed", "named"])
def test_a_run_that_was_killed_as_it_took_its_folder_starts_afresh(manifest):
    Path("run").mkdir()
    Path("run/run.json").write_bytes(manifest)
    Path("run/.problem.yaml.partial").write_text("mark")
    assert scapi.solve(small_problem(MERTON), out="run", resume=True).status == "converged"
    assert load_result(Path("run")).problem.name == "fund"


def test_more_iterations_continue_a_run_that_had_not_converged(solved):
    short = scapi.solve(small_problem(), out="run", iterations=2)
    assert short.status == "not_converged"
    longer = scapi.solve(small_problem(), out="run", resume=True, threads=1)
    assert longer.iterates[:2] == short.iterates
    assert_same_answer(longer, solved[0])
    assert_same_answer(load_result(Path("run")), solved[0])


def test_resuming_a_finished_run_returns_it_and_writes_nothing(solved):
    before = contents(shutil.copytree(solved[1], "run"))
    again = scapi.solve(small_problem(), out="run", resume=True, ray="no-cluster-is-needed:1")
    assert again.iterates == solved[0].iterates
    assert contents("run") == before


@pytest.fixture
def stopped(solved):
    """A run folder as a kill in the certificate leaves it."""
    shutil.copytree(solved[1], "run", ignore=shutil.ignore_patterns("policy.npz", "summary.json", "report.html"))
    return Path("run")


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("horizon: 1,", "horizon: 2,", r"investor.horizon \(was 1.0, now 2.0\)"),
        ("[[0.01], [0.001]]", "[[0.01], [0.002]]", "market.loadings"),
        ("budget: {max: 1}", "budget: {max: 0.9}", "constraints.budget"),
        ("[stocks, bonds]", "[shares, bonds]", "market.assets"),
        ("solver: {", "solver: {seed: 3, anchors: 64, ", r"solver.seed \(was 0, now 3\); solver.anchors \(was auto"),
    ],
)
def test_a_changed_problem_is_refused_by_name(stopped, old, new, named):
    before = contents(stopped)
    with pytest.raises(scapi.InputError, match=f"Changed: {named}"):
        scapi.solve(small_problem(SMALL.replace(old, new)), out=stopped, resume=True)
    assert contents(stopped) == before


def test_another_spelling_of_the_same_problem_resumes(stopped, solved):
    respelled = SMALL.replace("upper: 0.6", "upper: {bonds: 60%, stocks: 6e-1}")
    assert_same_answer(scapi.solve(small_problem(respelled), out=stopped, resume=True), solved[0])


def flip_a_bit(content):
    middle = content.index(b"coefficients.npy") + 300
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("checkpoint.npz", lambda content: content[: len(content) // 2]),
        ("checkpoint.npz", flip_a_bit),
        ("checkpoint.npz", None),
        ("problem.yaml", lambda content: content[:90]),
        ("problem.yaml", None),
        ("run.json", lambda _: b"{"),
    ],
)
def test_a_damaged_folder_is_refused_by_name(stopped, name, damage):
    path = stopped / name
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    before = contents(stopped)
    with pytest.raises(scapi.InputError, match=f"{name} is damaged"):
        scapi.solve(small_problem(), out=stopped, resume=True)
    assert contents(stopped) == before


def test_editing_the_saved_problem_does_not_fool_the_checkpoint(stopped):
    path = stopped / "problem.yaml"
    path.write_text(path.read_text().replace("risk_aversion: 5.0", "risk_aversion: 6.0"))
    with pytest.raises(scapi.InputError, match=r"checkpoint\.npz is damaged: it belongs to another problem"):
        scapi.solve(scapi.load_problem(path), out=stopped, resume=True)


def test_a_folder_that_is_no_run_is_not_resumed():
    Path("notes").mkdir()
    Path("notes/mine.txt").touch()
    with pytest.raises(scapi.InputError, match=r"notes is not empty, and has no run\.json"):
        scapi.solve(small_problem(), out="notes", resume=True)


def test_a_run_that_is_still_going_is_not_resumed(tmp_path):
    endless = SMALL.replace("1024", "10000000000")
    process = start_scapi(tmp_path, "run", write_problem(tmp_path, endless), "--out", "run", "--no-tracking")
    try:
        next(line for line in process.stderr if line.startswith("Solving"))
        with pytest.raises(scapi.InputError, match="in use by a run that is still going"):
            scapi.solve(small_problem(endless), out="run", resume=True)
    finally:
        process.kill()
        finish(process)


def test_without_a_folder_resume_takes_the_latest_default_one(tmp_path):
    arguments = ("run", write_problem(tmp_path, MERTON), "--no-tracking")
    run_scapi(tmp_path, *arguments)
    shutil.copytree("runs/fund", "runs/fund-2", ignore=shutil.ignore_patterns("summary.json"))
    assert run_scapi(tmp_path, *arguments, "--resume").returncode == 0
    assert sorted(map(str, Path("runs").glob("*/summary.json"))) == [
        "runs/fund-2/summary.json",
        "runs/fund/summary.json",
    ]


def can_mount():
    return shutil.which("unshare") and not subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode


@pytest.mark.skipif(not can_mount(), reason="needs a mount namespace, for a small disk")
def test_a_full_disk_is_explained_and_leaves_the_last_checkpoint_whole(tmp_path, solved):
    """The disk has room for the folder with a first checkpoint, and not for a second one beside it."""
    script = 'mount -t tmpfs -o size="$1" none disk && shift && "$@"; status=$?; cp -a disk/run run; exit $status'
    scapi.solve(small_problem(), out="measure", iterations=1)
    page = os.sysconf("SC_PAGE_SIZE")
    names = ("run.json", "problem.yaml", "iterates.csv", "checkpoint.npz")
    size = sum(-(-Path("measure", name).stat().st_size // page) * page for name in names)
    Path("disk").mkdir()
    command = [sys.executable, "-m", "scapi", "run", write_problem(tmp_path), "--out", "disk/run", "--no-tracking"]
    done = subprocess.run(
        ["unshare", "-rm", "sh", "-c", script, "sh", str(size), *command],
        capture_output=True,
        text=True,
        env=environment(),
    )
    assert done.returncode == 1
    assert "error: Could not write disk/run/checkpoint.npz: No space left on device" in done.stderr
    assert sorted(contents("run")) == sorted(names)
    (first,) = load_iterates(Path("run"))
    resumed = scapi.solve(small_problem(), out="run", resume=True)
    assert resumed.iterates[0] == first
    assert_same_answer(resumed, solved[0])


def test_a_run_with_a_moving_rate_an_l_and_spending_stops_and_resumes_to_the_same_answer(endowment):
    problem = small_problem(ENDOWMENT)
    assert scapi.solve(problem, out="run", iterations=2).status == "not_converged"
    assert_same_answer(scapi.solve(problem, out="run", resume=True), endowment[0])
    saved, points = scapi.load_policy("run"), ([0, 0.3, 1], [[0.2], [-2], [9]])
    np.testing.assert_array_equal(saved(*points), endowment[0].policy(*points))
    np.testing.assert_array_equal(saved.spending(*points), endowment[0].policy.spending(*points))
    assert saved.holdings().equals(endowment[0].policy.holdings())


def test_every_number_of_the_rate_l_and_spending_ties_a_checkpoint_to_its_problem(tmp_path, endowment):
    changes = [
        *("market.risk_free_loadings=[0.005]", "market.risk_free_loadings=null", "market.relative_to=null"),
        *(f"market.relative_to.{change}" for change in ("growth=0.02", "loadings=[0]", "variance=0.001")),
        *(f"market.relative_to.{change}" for change in ("asset_covariance=[0, 0]", "factor_covariance=[0]")),
        *(f"investor.spending{change}" for change in (".discount=0.04", ".bequest=0", "={rate: 0.03}", "=null")),
    ]
    path = write_problem(tmp_path, ENDOWMENT)
    problems = [scapi.load_problem(path, [change]) for change in changes]
    assert len({digest(problem) for problem in (small_problem(ENDOWMENT), *problems)}) == 1 + len(changes)
    folder = shutil.copytree(endowment[1], Path("run"))
    for change, problem in zip(changes, problems, strict=True):
        with pytest.raises(scapi.InputError, match=f"Changed: .*{change.partition('=')[0]}"):
            scapi.solve(problem, out=folder, resume=True)
