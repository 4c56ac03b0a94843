"""`scapi run`"""

from pathlib import Path
from typing import Annotated

import typer

from scapi.cli.failures import NOT_CONVERGED, listed


def run(
    context: typer.Context,
    source: Annotated[str, typer.Argument(metavar="FILE_OR_EXAMPLE", help="A problem file, or an example's name.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new or empty folder for the run. Default: runs/NAME.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change the problem, as in solver.anchors=4096. Repeatable."),
    ] = None,
    ray: Annotated[
        str | None,
        typer.Option(metavar="local|ADDRESS", help="Run on Ray. Default: RAY_ADDRESS if set, else this process."),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="The number of Ray actors. Default: as many as fit.")
    ] = None,
    no_tracking: Annotated[bool, typer.Option("--no-tracking", help="Do not log to MLflow.")] = False,
) -> None:
    """Solve a problem, certify the answer and save the policy.

    Exit status: 0 done, 2 bad input, 3 not converged (the policy is still saved), 1 anything else.
    """
    from scapi.problem import load_problem

    problem = load_problem(source, listed(context, "--set", overrides))

    # Only now, so that a fault in the file is reported without waiting for these.
    from scapi.cli.outcome import print_places, print_result
    from scapi.runs.folder import RunFolder
    from scapi.runs.solving import execute
    from scapi.runs.store import Store
    from scapi.runs.tracking import Tracker

    tracker = None if no_tracking else Tracker(problem, Store.of_project())
    folder = RunFolder.named_after(problem) if out is None else RunFolder.at(out.expanduser(), problem)
    result = execute(problem, folder=folder, tracker=tracker, ray=ray, workers=workers, progress=True)
    print_result(result)
    print_places(folder.path, tracker)
    if result.status != "converged":
        raise typer.Exit(NOT_CONVERGED)
