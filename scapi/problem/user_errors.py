"""Locate and describe an exception from the user's own code, without scapi's traceback."""

import sys
import sysconfig
import traceback
from functools import lru_cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


@lru_cache(2**14)
def is_users_file(file: str) -> bool:
    """Whether a source file is outside Python, the installed libraries and scapi. The examples are the user's."""
    if file.startswith("<frozen"):
        return False
    path = Path(file).resolve()
    if path.is_relative_to(_PACKAGE):
        return path.is_relative_to(_PACKAGE / "examples")
    libraries = (sysconfig.get_path("stdlib"), Path(sys.base_prefix) / "lib")
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return not is_installed and not any(path.is_relative_to(Path(folder).resolve()) for folder in libraries)


def error_location(error: BaseException) -> str | None:
    """The user's innermost line that led to the error, as `model.py, line 12`."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{Path(error.filename).name}, line {error.lineno}"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_users_file(frame.filename)]
    return f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else None


def error_summary(error: BaseException) -> str:
    """The error's type and message on one line, as `NameError: name 'x' is not defined`."""
    text = " ".join((error.msg if isinstance(error, SyntaxError) else str(error)).split()).rstrip(".")
    return f"{type(error).__name__}: {text[:400]}" if text else type(error).__name__
