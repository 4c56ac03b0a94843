"""Save a comparison's files without replacing anything."""

import itertools
from pathlib import Path

from scapi.errors import InputError

DEFAULT_FOLDER = "comparison"


def save(files: dict[str, bytes], out: Path | None, option: str) -> Path:
    """Write the files, and return their folder. option: what the caller calls `out`, for the error."""
    folder = _first_free(files) if out is None else out.expanduser()
    if obstacle := _obstacle(folder, files):
        raise InputError(f"{obstacle} already exists, and is left as it is. Remove it, or pass another {option}.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        if not (folder / name).exists():
            with (folder / name).open("xb") as file:
                file.write(content)
    return folder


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
