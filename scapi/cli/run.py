"""`scapi run`: solve one problem, or a study of several seeds and settings."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scapi.cli.common import NOT_CONVERGED, NoTracking, RayAddress, WorkerCount, listed
from scapi.errors import ScapiError
from scapi.outputs.tracking.store import Store

if TYPE_CHECKING:
    from scapi.runs.study import StudyPlan


def run(
    context: typer.Context,
    source: Annotated[
        str,
        typer.Argument(metavar="FILE_OR_EXAMPLE", help="A problem file, model.py:problem, or an example's name."),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new or empty folder for the run. Default: runs/NAME.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change the problem, as in solver.anchors=4096. Repeatable."),
    ] = None,
    seeds: Annotated[
        str | None, typer.Option(metavar="1,2,3", help="One run for each seed, in DIR/seed-N, and their comparison.")
    ] = None,
    sweeps: Annotated[
        list[str] | None,
        typer.Option("--sweep", metavar="KEY=A,B", help="One run for each value, as in solver.anchors=512,2048."),
    ] = None,
    ray: RayAddress = None,
    workers: WorkerCount = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the last iterate saved in the folder.")] = False,
    audit: Annotated[bool, typer.Option("--audit", help="Then audit the adjoints, and write audit.csv.")] = False,
    bootstrap: Annotated[
        int,
        typer.Option(
            metavar="N", help="Resample the data N times, for ranges and an unflattered return.", show_default=False
        ),
    ] = 0,
    no_tracking: NoTracking = False,
) -> None:
    """Solve a problem, certify the answer and save the policy.

    Exit status: 0 done, 2 bad input, 3 not converged (the policy is still saved), 1 anything else.
    """
    changes, out = listed(context, "--set", overrides), out and out.expanduser()
    from scapi.cli.printing.calibration import Narrator
    from scapi.runs.sources import open_source

    narrator = Narrator()
    if seeds is not None or sweeps:
        from scapi.outputs.folders.run import Extras
        from scapi.runs.study import plan_study

        plan = replace(plan_study(source, changes, seeds, sweeps or [], narrator), extras=Extras(audit, bootstrap))
        is_converged = _run_study(plan, out, resume, ray, workers, not no_tracking)
    else:
        problem = open_source(source, narrator)(changes)
        # The numerics are imported only now, so that a fault in the file is reported without that wait.
        from scapi.cli.printing.places import print_places
        from scapi.cli.printing.result import print_result
        from scapi.outputs.folders.run import Extras, RunFolder
        from scapi.outputs.tracking.trackers import Tracker
        from scapi.runs.solving import execute
        from scapi.workers.placement import Placement

        extras = Extras(audit, bootstrap)
        folder = RunFolder(out, problem, resume, extras)
        tracker = None if no_tracking else Tracker(problem, Store.of_project())
        result = execute(problem, Placement.of(ray, workers), folder, tracker, progress=True, extras=extras)
        print_result(result)
        print_places(folder.path, folder.path, tracker, problem)
        is_converged = result.status == "converged"
    narrator.close(bool(bootstrap))
    raise typer.Exit(0 if is_converged else NOT_CONVERGED)


def _run_study(
    plan: "StudyPlan", out: Path | None, resume: bool, ray: str | None, workers: int | None, track: bool
) -> bool:
    """Run a study and print its comparison. Returns whether all its runs converged."""
    from scapi.cli.printing.places import print_places
    from scapi.cli.printing.result import print_verdicts
    from scapi.outputs.folders.loading import load_result
    from scapi.outputs.tracking.trackers import StudyTracker
    from scapi.outputs.view import view_of
    from scapi.runs.study import run_study
    from scapi.workers.placement import Placement

    parent = StudyTracker(Store.of_project(), plan.name) if track else None
    outcome = run_study(plan, out, resume, Placement.of(ray, workers), parent)
    finished = [name for name, status in outcome.statuses.items() if status]
    if outcome.comparison:
        print(f"\n{outcome.comparison.text()}\n")
        if plan.extras.audit:
            print_verdicts({name: view_of(load_result(outcome.folder / name)) for name in finished})
        print_places(outcome.folder, outcome.folder / finished[0], parent, plan.runs[0].problem)
    if failed := len(plan.runs) - len(finished):
        raise ScapiError(f"{failed} of {len(plan.runs)} runs failed. Mend the cause above, then add --resume.")
    return "not_converged" not in outcome.statuses.values()
