"""`python -m experiments NAME|all` reruns the paper's studies. docs/studies.md has the results."""

import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from experiments.studies import NAMES, declared
from scapi.cli import prepare_process
from scapi.cli.common import FAILED, NoTracking, RayAddress, WorkerCount, explained
from scapi.errors import InputError, ScapiError
from scapi.outputs.text import printable
from scapi.problem.messages import counted, shown

KNOWN = f"The studies are {', '.join(NAMES)}; `all` runs them in turn."


def run(
    names: Annotated[list[str] | None, typer.Argument(metavar="NAME...", help=KNOWN, show_default=False)] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Every arm on a small budget, to see that it runs.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: runs/studies, or runs/studies-quick.")
    ] = None,
    ray: RayAddress = None,
    workers: WorkerCount = None,
    no_tracking: NoTracking = False,
) -> None:
    """Rerun the paper's studies. Each writes DIR/NAME/results.csv and figure.png, and resumes where it stopped."""
    if not names:
        raise InputError(f"name a study. {KNOWN}")
    if unknown := [name for name in names if name not in (*NAMES, "all")]:
        raise InputError(f"there is no study {shown(unknown[0])}. {KNOWN}")
    from experiments.harness.running import run_study
    from experiments.harness.tables import markdown
    from scapi.outputs.tracking.store import Store
    from scapi.workers.placement import Placement

    folder = out.expanduser() if out else Path("runs", "studies-quick" if quick else "studies")
    placement, store = Placement.of(ray, workers), None if no_tracking else Store.of_project()
    failures, began = 0, time.monotonic()
    try:
        for name in NAMES if "all" in names else dict.fromkeys(names):
            study = declared(name, quick)
            results = run_study(study, folder / name, placement, store, _say)
            print(f"## {name}\n\n{study.question}\n\n{markdown(results)}", flush=True)
            failures += len(results.failures)
    except KeyboardInterrupt:
        raise ScapiError("Interrupted. The same command goes on from here.") from None
    _say(f"Results are in {folder}, after {(time.monotonic() - began) / 60:.1f} minutes.")
    if failures:
        _say(
            f"error: {counted(failures, 'trial')} failed. results.csv says why, and the same command tries them again."
        )
        raise typer.Exit(FAILED)


def _say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def main() -> None:
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command(context_settings={"help_option_names": ["-h", "--help"]})(explained(run))
    prepare_process()
    app(prog_name="python -m experiments")


if __name__ == "__main__":
    main()
