"""What a folder already holds of a run, if it is the same run."""

from dataclasses import dataclass
from pathlib import Path

from scapi.errors import InputError
from scapi.iteration.records import Iterate, Result
from scapi.iteration.step import State
from scapi.problem import Problem
from scapi.problem.differences import described, differing_keys
from scapi.runs import files, loading
from scapi.runs.checkpoint import digest, parse_checkpoint

MAY_CHANGE = ("solver.iterations", "solver.threads", "solver.backend", "solver.device")
MOST_NAMED = 6


@dataclass(frozen=True)
class Earlier:
    state: State | None = None  # after the last finished iterate
    result: Result | None = None  # if nothing is left to do

    @property
    def iterates(self) -> tuple[Iterate, ...]:
        done = self.result or self.state
        return done.iterates if done else ()


def read_earlier(folder: Path, problem: Problem) -> Earlier:
    """Refuses a changed problem and a damaged folder, and changes nothing."""
    present = {path.name for path in folder.iterdir()}
    if not present & {files.PROBLEM, files.CHECKPOINT, files.ITERATES, files.POLICY, files.SUMMARY}:
        return Earlier()  # stopped while it was claiming the folder
    _require_same(folder, loading.load_saved_problem(folder), problem)
    if files.SUMMARY in present:
        result = loading.load_result(folder)
        if result.status == "converged" or result.iterations >= problem.solver.iterations:
            return Earlier(result=result)
    if files.CHECKPOINT not in present and not loading.load_iterates(folder):
        return Earlier()
    with loading.reading(folder / files.CHECKPOINT):
        return Earlier(parse_checkpoint(loading.read_arrays(folder / files.CHECKPOINT), digest(problem)))


def _require_same(folder: Path, saved: Problem, problem: Problem) -> None:
    keys = [key for key in differing_keys(saved, problem) if key not in MAY_CHANGE]
    if keys:
        changes = [described(key, saved, problem) for key in keys[:MOST_NAMED]]
        changes += [f"{len(keys) - MOST_NAMED} more"] if len(keys) > MOST_NAMED else []
        raise InputError(
            f"--resume: {folder} holds a run of another problem. Changed: {'; '.join(changes)}. "
            f"Give {folder / files.PROBLEM} as the problem to continue that run, or another --out to start a new one."
        )
