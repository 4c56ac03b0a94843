"""`python -m experiments.benchmark` writes a table of ratios and a figure, and exits 1 if a ratio misses its target."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from experiments.benchmark import back_ends, flops, grids, neural, paper_recipe, path_loop, policy_call, qp_along_paths
from experiments.benchmark.comparison import Comparison, table
from experiments.benchmark.courses import course_of
from experiments.benchmark.figure import draw
from experiments.benchmark.workload import Solved, solve
from scapi import load_problem
from scapi.adjoints.torch_settings import one_thread
from scapi.cli.failures import FAILED, explained


def run(
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the table and the figure.")] = Path("runs/benchmark"),
) -> None:
    """Time scapi beside each baseline, on one core. Keep the machine quiet meanwhile."""
    out.mkdir(parents=True, exist_ok=True)
    with one_thread(), threadpool_limits(1):
        comparisons = list(_comparisons(out / "benchmark.png"))
    (out / "benchmark.md").write_text(table(comparisons) + "\n", encoding="utf-8")
    print(table(comparisons))
    raise typer.Exit(0 if all(comparison.met for comparison in comparisons) else FAILED)


def _comparisons(figure: Path) -> Iterator[Comparison]:
    flagship, industries = load_problem("flagship"), load_problem("industries")
    _say("the path loop")
    paths = Solved.of(solve(flagship, field="tanh", features=128)).workload(pairs=1024, refinement=2)
    yield from path_loop.compare(paths)
    yield flops.compare(paths)

    _say("the QP, and a saved policy")
    solved = solve(industries)
    yield from qp_along_paths.compare(Solved.of(solved).workload(pairs=256, refinement=2))
    yield policy_call.compare(industries, solved.policy)

    _say("the two back ends")
    yield from map(back_ends.compare, (flagship, industries))

    _say("the paper's recipe, and a neural policy")
    ours, papers, networks = course_of("scapi", flagship), paper_recipe.course(flagship), neural.course(flagship)
    yield paper_recipe.compare(flagship, ours, papers)
    yield neural.compare(flagship, ours, networks)

    _say("grids")
    yield from (by_factors := grids.compare())
    draw([ours, papers, networks], by_factors, figure)


def _say(subject: str) -> None:
    print(f"Timing {subject}", file=sys.stderr, flush=True)


if __name__ == "__main__":
    typer.run(explained(run))
