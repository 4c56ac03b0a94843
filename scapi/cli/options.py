"""The options that several commands share."""

from typing import Annotated

import typer

RayAddress = Annotated[
    str | None,
    typer.Option(metavar="local|ADDRESS", help="Run on Ray. Default: RAY_ADDRESS if set, else this process."),
]
WorkerCount = Annotated[
    int | None, typer.Option(metavar="N", help="The number of Ray actors. Default: as many as fit.")
]
NoTracking = Annotated[bool, typer.Option("--no-tracking", help="Do not log to MLflow.")]
