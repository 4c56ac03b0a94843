"""`python -m experiments.benchmark.assets` times default solves of many assets, and exits 1 if one misses its target.

Times are CPU seconds, summed over the cores. It runs in a git checkout, from which it takes the older commit.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer
from threadpoolctl import threadpool_limits

from scapi.cli.common import FAILED, explained

ROOT, OLD_COMMIT = Path(__file__).parents[2], "fead602"
FACTORS, DENSE_ASSETS = 5, 500
RISK_MODEL = {"styles": 5, "as_risk_model": True}  # with the market and ten sectors, 16 risk factors
# A hundred assets are still solved far past 0.1 bp, which would flatter the growth. So it is also judged from 125.
SIZES = (100, 125, 250, 500, 1000, 2000)
WIDEST_GAP, FASTER, MOST_SECONDS, MOST_GIGABYTES, STEEPEST = 1e-5, 8, 600, 4, 1.3


class Timed(NamedTuple):
    """What timed_solve.py measured."""

    seconds: float
    gigabytes: float
    gap: float
    status: str
    path_steps: int  # of the iterates
    steps: int

    @property
    def is_certified(self) -> bool:
        return self.status == "converged" and self.gap <= WIDEST_GAP

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s, {self.gigabytes:.2f} GB, {self.status} within {1e4 * self.gap:.2g} bp"


class Row(NamedTuple):
    work: str
    measured: str
    target: str
    met: bool


def run(
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the table and the policies.")] = Path("runs/assets"),
    old: Annotated[bool, typer.Option(help=f"Time commit {OLD_COMMIT} too, which takes most of the run.")] = True,
) -> None:
    """Time mandates of 100 to 2,000 assets, and their QP beside other solvers."""
    out.mkdir(parents=True, exist_ok=True)
    dense = timed(ROOT, out / "dense.npz", assets=DENSE_ASSETS)
    by_size = {size: timed(ROOT, out / f"{size}.npz", assets=size, **RISK_MODEL) for size in SIZES}
    before = _timed_before(out / "old.npz") if old else None
    qp_table, qp_met = _compare_qp(out / f"{SIZES[-1]}.npz", by_size[SIZES[-1]].steps)
    found = rows(dense, before, by_size)
    lines = [f"| {row.work} | {row.measured} | {row.target} | {'met' if row.met else 'missed'} |" for row in found]
    tables = "\n".join(["| Work | Measured | Target | Verdict |", "|---|---|---|---|", *lines, "", qp_table, ""])
    (out / "assets.md").write_text(tables, encoding="utf-8")
    print(tables, end="")
    raise typer.Exit(0 if qp_met and all(row.met for row in found) else FAILED)


def rows(dense: Timed, before: Timed | None, by_size: dict[int, Timed]) -> list[Row]:
    """The verdicts on whole solves. One that is not certified to 0.1 bp misses, however fast."""
    found, (*smaller, most) = [], sorted(by_size)
    if before:
        ratio = before.seconds / dense.seconds
        measured = f"{dense}: {ratio:.3g} times as fast as {OLD_COMMIT} ({before})"
        met = dense.is_certified and ratio >= FASTER
        found.append(Row(f"{DENSE_ASSETS} assets, a dense matrix", measured, f"{FASTER} times", met))
    large = by_size[most]
    met = large.is_certified and large.seconds <= MOST_SECONDS and large.gigabytes <= MOST_GIGABYTES
    found.append(Row(f"{most:,} assets, a risk model", str(large), f"{MOST_SECONDS} s, {MOST_GIGABYTES} GB", met))
    for fewest in smaller[:2]:
        power = math.log(large.seconds / by_size[fewest].seconds) / math.log(most / fewest)
        met = power <= STEEPEST and all(each.is_certified for each in by_size.values())
        found.append(Row(f"time from {fewest} to {most:,} assets", f"assets^{power:.2f}", f"assets^{STEEPEST}", met))
    return found


def timed(root: Path, policy_file: Path, **sizes: Any) -> Timed:
    """One solve by the code under `root`, in a process of its own, so that the peak memory is that solve's."""
    script, keywords = Path(__file__).with_name("timed_solve.py"), json.dumps({"factors": FACTORS} | sizes)
    command, environment = [sys.executable, "-P", script, policy_file, keywords], os.environ | {"PYTHONPATH": str(root)}
    printed = subprocess.run(list(map(str, command)), env=environment, stdout=subprocess.PIPE, check=True).stdout
    found = Timed(**json.loads(printed.splitlines()[-1]))
    print(f"{policy_file.stem}: {found}, {found.path_steps:,} path-steps", file=sys.stderr, flush=True)
    return found


def _timed_before(policy_file: Path) -> Timed:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", OLD_COMMIT], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        return timed(Path(folder), policy_file, assets=DENSE_ASSETS)


def _compare_qp(policy_file: Path, steps: int) -> tuple[str, bool]:
    """The table of the QP, and its verdict. PyTorch is imported last, as a child's peak memory starts at ours."""
    from experiments.benchmark import risk_model_qp
    from experiments.benchmark.comparison import table
    from experiments.benchmark.workload import Solved
    from scapi import Policy

    with np.load(policy_file) as arrays, threadpool_limits(1):
        policy = Policy.from_arrays(arrays)
        solved = Solved(f"{len(policy.assets):,} assets", policy.model, policy.field, steps)
        lines = risk_model_qp.compare(solved.workload(pairs=8, refinement=2))
    return table(lines), all(line.met for line in lines)


if __name__ == "__main__":
    typer.run(explained(run))
