"""`scapi backtest`: a policy out of sample, beside simpler rules."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scapi.cli.common import NOT_CONVERGED, NoTracking, RayAddress, WorkerCount, listed
from scapi.errors import ScapiError

if TYPE_CHECKING:
    from scapi.data.mandate import Mandate


def backtest(
    context: typer.Context,
    source: Annotated[str, typer.Argument(metavar="FILE", help="A problem file with a `data:` block.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new or empty folder. Default: runs/NAME-backtest.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change the file, as in backtest.cost=0.2%. Repeatable."),
    ] = None,
    ray: RayAddress = None,
    workers: WorkerCount = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep the refits that the folder has. `evaluation:` may change.")
    ] = False,
    no_tracking: NoTracking = False,
) -> None:
    """Walk forward through a history, and compare the policy with simpler rules and your own.

    Each refit calibrates and solves on earlier data only. The file's optional `backtest:` block takes from (a date),
    refit and window (years), cost (per unit traded) and horizon (rolling or fixed). The policies of an
    `evaluation:` block are further strategies, and each strategy is held against its target.

    With a `trading:` block, its costs and dates hold for every strategy, and the trading rule is one of them.

    Exit status: 0 done, 2 bad input, 3 a refit failed or did not converge (all is still saved), 1 anything else.
    """
    from scapi.cli.printing.calibration import print_understood
    from scapi.runs.backtest import mandate_to_test

    mandate = mandate_to_test(source, listed(context, "--set", overrides))
    print_understood(mandate.history.understood)
    try:
        is_converged = _run(mandate, out and out.expanduser(), resume, ray, workers, not no_tracking)
    except KeyboardInterrupt:
        raise ScapiError("Interrupted. The backtest goes on from its finished refits if you add --resume.") from None
    raise typer.Exit(0 if is_converged else NOT_CONVERGED)


def _run(mandate: "Mandate", out: Path | None, resume: bool, ray: str | None, workers: int | None, track: bool) -> bool:
    from scapi.cli.printing.backtest import result_text
    from scapi.cli.printing.places import mlflow_place, print_pairs
    from scapi.outputs.folders.backtest import PICTURE, claimed, weights_files
    from scapi.outputs.tracking.backtest import BacktestTracker
    from scapi.outputs.tracking.store import Store
    from scapi.portfolio.backtest.plan import BacktestPlan
    from scapi.runs.backtest import run_backtest
    from scapi.workers.placement import Placement

    placement, tracker = Placement.of(ray, workers), BacktestTracker(Store.of_project()) if track else None
    plan = BacktestPlan.of(mandate)
    with claimed(out, plan, resume) as folder:
        outcome = run_backtest(plan, placement, folder, tracker, progress=True)
    print(f"\n{result_text(outcome)}\n")
    paths = {"Saved in": folder.path, "Picture": folder.path / PICTURE}
    paths["Weights"] = folder.path / weights_files(outcome)[outcome.lead]
    places = {label: str(path) for label, path in paths.items() if path.exists()}
    print_pairs(places | mlflow_place(tracker))
    return outcome.is_converged
