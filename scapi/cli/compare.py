"""`scapi compare`: runs side by side, printed and saved."""

import itertools
import sys
from pathlib import Path
from typing import Annotated

import typer

from scapi.cli.common import Format, OutputFormat
from scapi.errors import InputError
from scapi.outputs.text import printable

DEFAULT_FOLDER = "comparison"


def compare(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR ...", help="Folders of runs, or of studies.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where the figure, CSV and JSON go. Default: comparison, comparison-2, ..."),
    ] = None,
    output_format: OutputFormat = Format.table,
) -> None:
    """Set runs side by side: which settings differ, and whether a difference exceeds the noise."""
    from scapi.outputs.comparison import comparing

    comparison = comparing.compare(folders)
    files = comparison.files()
    folder = _first_free(files) if out is None else out.expanduser()
    if obstacle := _obstacle(folder, files):
        raise InputError(f"{obstacle} already exists, and is left as it is. Remove it, or pass another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        if not (folder / name).exists():
            with (folder / name).open("xb") as file:
                file.write(content)

    saved = printable(f"Saved {folder / comparing.FIGURE}, with {comparing.CSV} and {comparing.JSON} beside it.")
    if output_format is Format.table:
        print(f"{comparison.text()}\n\n{saved}")
    else:
        sys.stdout.write(files[comparing.CSV if output_format is Format.csv else comparing.JSON].decode())
        print(*map(printable, comparison.gathered.notes), saved, sep="\n", file=sys.stderr)


def _first_free(files: dict[str, bytes]) -> Path:
    """The default folder. One that holds this very comparison is used again, so that asking twice leaves one."""
    folders = (Path(DEFAULT_FOLDER + (f"-{number}" if number > 1 else "")) for number in itertools.count(1))
    return next(folder for folder in folders if not _obstacle(folder, files))


def _obstacle(folder: Path, files: dict[str, bytes]) -> Path | None:
    """The file that saving there would destroy, if any."""
    for path in (folder, *folder.parents):
        if _is_taken(path) and not path.is_dir():
            return path
    for name, content in files.items():
        if _is_taken(path := folder / name) and not (path.is_file() and path.read_bytes() == content):
            return path
    return None


def _is_taken(path: Path) -> bool:
    return path.exists() or path.is_symlink()
