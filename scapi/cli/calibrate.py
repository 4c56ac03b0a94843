"""`scapi calibrate`: from files of data to a market."""

from pathlib import Path
from typing import Annotated

import typer

from scapi.cli.common import RayAddress, WorkerCount, listed
from scapi.errors import InputError, ScapiError

MOST_DRAWS = 10_000


def calibrate(
    context: typer.Context,
    source: Annotated[str, typer.Argument(metavar="FILE", help="A problem file with `data:` in place of `market:`.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A new file for the problem with `market:`. Default: none.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change the file, as in data.shrinkage=none. Repeatable."),
    ] = None,
    bootstrap: Annotated[
        int | None, typer.Option(metavar="N", help="Solve N resampled histories, and show how today's weights move.")
    ] = None,
    ray: RayAddress = None,
    workers: WorkerCount = None,
) -> None:
    """Estimate a market from files of returns and predictors, and report how well it is known."""
    changes = listed(context, "--set", overrides)
    if bootstrap is None and (ray is not None or workers is not None):
        raise InputError("--ray and --workers are for the bootstrap. Add --bootstrap 100, or leave them out.")
    if bootstrap is not None and not 2 <= bootstrap <= MOST_DRAWS:
        raise InputError(f"--bootstrap takes 2 to {MOST_DRAWS:,} draws, not {bootstrap}. 100 is usually enough.")

    from scapi.cli.printing.calibration import print_bootstrap, print_report, print_understood
    from scapi.data.mandate import read_mandate
    from scapi.problem import dump_problem

    if bootstrap:
        from scapi.runs.bootstrap import run_bootstrap
        from scapi.workers.placement import Placement

        placement = Placement.of(ray, workers)
    mandate = read_mandate(source, changes)
    print_understood(mandate.history.understood)
    calibration = mandate.calibrate()
    problem, periods = mandate.whole_problem(calibration), mandate.history.periods
    if out:
        header = f"# Estimated by scapi calibrate: {periods[0]} to {periods[-1]}, shrinkage {mandate.shrinkage}.\n"
        header += "" if mandate.assumptions is None else "# The file's `assumptions:` have been applied.\n"
        _write_new(out.expanduser(), (header + dump_problem(problem)).encode())
    print_report(calibration, out)
    if mandate.assumptions is not None:
        print("The tables are the estimates before `assumptions:`. What is saved or solved is the market after them.")
    if bootstrap:
        print_bootstrap(run_bootstrap(mandate, calibration, bootstrap, placement))


def _write_new(path: Path, content: bytes) -> None:
    """Write a file, and never change one that is there. The same content is no fault, so a command can be rerun."""
    try:
        if path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content:
            return
        if path.exists():
            raise InputError(f"--out: {path} already exists. Give a new file's name, or delete this one.")
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("xb")
    except OSError as error:
        raise InputError(f"--out: cannot make {path}: {error.strerror}. Choose another place.") from None
    try:
        with file:
            file.write(content)
    except BaseException as error:
        path.unlink()  # half a covariance must not pass for a file
        if isinstance(error, OSError):
            raise ScapiError(f"Could not write {path}: {error.strerror}. Make room, or choose another --out.") from None
        raise
