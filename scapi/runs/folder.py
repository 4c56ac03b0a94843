"""Write a run folder, and never over another run."""

from __future__ import annotations

import itertools
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Self

from scapi.errors import InputError, ScapiError
from scapi.iteration.records import Iterate, Observer, Result
from scapi.problem import Problem, dump_problem
from scapi.runs import files

DEFAULT_PARENT = Path("runs")
LONGEST_NAME = 50  # characters, of up to four bytes each


class RunFolder(Observer):
    """A folder that this run alone has claimed. Each file is either whole or absent at every moment."""

    def __init__(self, path: Path, problem: Problem, made: list[Path]) -> None:
        self.path = path
        self._problem = problem
        self._made = made
        self._iterates: list[Iterate] = []
        self._holds_work = False

    @classmethod
    def at(cls, path: Path, problem: Problem) -> Self:
        """Claim the folder that the user named. It must be new or empty."""
        made = _claim(path)
        if made is None:
            raise InputError(f"{path} {_what_is_there(path)}. Choose another folder with --out, or delete this one.")
        return cls(path, problem, made)

    @classmethod
    def named_after(cls, problem: Problem) -> Self:
        """Claim the first that is free of runs/NAME, runs/NAME-2, and so on."""
        name = re.sub(r"[^\w.-]+", "-", problem.name)[:LONGEST_NAME].strip(".-") or "problem"
        path, numbers = DEFAULT_PARENT / name, itertools.count(2)
        while (made := _claim(path)) is None:
            path = DEFAULT_PARENT / f"{name}-{next(numbers)}"
        return cls(path, problem, made)

    def __enter__(self) -> Self:
        try:
            for name, content in files.opening_files(self._problem.name, dump_problem(self._problem)).items():
                self._write(name, content)
        except BaseException:
            self._release()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if not self._holds_work:
            self._release()

    def on_iterate(self, iterate: Iterate) -> None:
        self._iterates.append(iterate)
        self._write(files.ITERATES, files.iterates_file(self._iterates))
        self._holds_work = True

    def on_result(self, result: Result) -> None:
        for name, content in files.result_files(result).items():
            self._write(name, content)
            self._holds_work = True

    def _write(self, name: str, content: bytes) -> None:
        partial = self.path / f".{name}.partial"
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path / name)
        except OSError as error:
            raise ScapiError(
                f"Could not write {self.path / name}: {error.strerror}. Make room there, or choose another --out."
            ) from error
        finally:
            with suppress(OSError):
                partial.unlink()

    def _release(self) -> None:
        """Undo the claim, so that a run that failed to start can be given the same folder again."""
        with suppress(OSError):
            for name in (files.PROBLEM, files.MANIFEST):
                (self.path / name).unlink(missing_ok=True)
            for folder in self._made:
                folder.rmdir()


def _claim(path: Path) -> list[Path] | None:
    """Return the folders made, innermost first, or None if the path is taken. Of two runs that race, one wins."""
    try:
        if path.exists() and (not path.is_dir() or any(path.iterdir())):
            return None
        made = [folder for folder in (path, *path.parents) if not folder.exists()]
        path.mkdir(parents=True, exist_ok=True)
        try:
            (path / files.MANIFEST).touch(exist_ok=False)
        except FileExistsError:
            return None
    except OSError as error:
        raise InputError(f"Cannot make the run folder {path}: {error.strerror}. Choose another with --out.") from error
    return made


def _what_is_there(path: Path) -> str:
    if not path.is_dir():
        return "is a file"
    if (path / files.SUMMARY).exists():
        return "already holds a run"
    if (path / files.MANIFEST).exists():
        return "holds a run that is still going or was stopped"
    return "is not empty"
