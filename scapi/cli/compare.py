"""`scapi compare`: runs side by side, printed and saved."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from scapi.cli.common import Format, OutputFormat
from scapi.outputs.text import printable


def compare(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR ...", help="Folders of runs, or of studies.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where the figure, CSV and JSON go. Default: comparison, comparison-2, ..."),
    ] = None,
    output_format: OutputFormat = Format.table,
) -> None:
    """Set runs side by side: which settings differ, whether a difference exceeds the noise, and a frontier."""
    from scapi.outputs.comparison import comparing, saving

    comparison = comparing.compare(folders)
    files = comparison.files()
    folder = saving.save(files, out, "--out")
    *others, last = (name for name in files if name != comparing.FIGURE)
    saved = printable(f"Saved {folder / comparing.FIGURE}, with {', '.join(others)} and {last} beside it.")
    if output_format is Format.table:
        print(f"{comparison.text()}\n\n{saved}")
    else:
        sys.stdout.write(files[comparing.CSV if output_format is Format.csv else comparing.JSON].decode())
        print(*map(printable, comparison.gathered.notes), saved, sep="\n", file=sys.stderr)
