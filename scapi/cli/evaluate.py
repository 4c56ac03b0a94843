"""`scapi evaluate`: a run's policy beside the others, in its own market or another."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from scapi.cli.common import Format, OutputFormat, RayAddress, WorkerCount, listed
from scapi.errors import InputError

OPTIMUM = "optimum there"


def evaluate(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    market: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A file whose market, data or assumptions replace the run's market."),
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A change, as in assumptions.predictability=0. Repeatable."),
    ] = None,
    output_format: OutputFormat = Format.table,
    ray: RayAddress = None,
    workers: WorkerCount = None,
) -> None:
    """Value a run's policy and those of its evaluation: block, in the run's market or another. Nothing is saved.

    All figures are before trading costs.
    """
    changes, folder = listed(context, "--set", overrides), folder.expanduser()
    from scapi.cli.printing.assessment import print_policies
    from scapi.outputs.basis import Basis
    from scapi.outputs.folders import assessment, files
    from scapi.outputs.folders.loading import load_result
    from scapi.portfolio.assessment import Assessment, figures_of
    from scapi.portfolio.result import Result
    from scapi.problem.differences import differing_keys
    from scapi.problem.evaluation import SOLVED, EvaluationDesign
    from scapi.runs.evaluating import appraise_all
    from scapi.runs.sources import in_market
    from scapi.workers.placement import Placement

    if not isinstance(result := load_result(folder), Result):
        raise InputError(
            f"{folder} holds a Diffusion's run, and evaluate compares portfolios. Its value is in its report."
        )
    problem = in_market(result, str(folder / files.PROBLEM), market, changes)
    design = problem.evaluation or EvaluationDesign()
    is_own = all(key.startswith("solver.") for key in differing_keys(result.problem, problem))
    policies, optimum = {SOLVED: result.policy, **design.policies}, result if is_own else None
    optimum_as = None if is_own or OPTIMUM in policies else OPTIMUM
    found = appraise_all(problem, policies, design.target, Placement.of(ray, workers), True, optimum, optimum_as)
    if output_format is Format.table:
        print()
        print_policies(found, Basis.of_problem(problem))
    elif output_format is Format.csv:
        header, *rows = assessment.tables_of(Assessment(found))[assessment.POLICIES]
        sys.stdout.write(files.spreadsheet_file(header, files.with_nulls(rows)).decode())
    else:
        records = {each.name: figures_of(each) | {"weights": each.weights, "breaches": each.breaches} for each in found}
        print(json.dumps(files.with_nulls(records), indent=2))
