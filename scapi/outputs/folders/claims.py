"""Take a folder for a run or a study, and never one that holds something else."""

import itertools
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from scapi.errors import InputError, ScapiError
from scapi.outputs.folders import files

DEFAULT_PARENT = Path("runs")
LONGEST_NAME = 50  # characters, of up to four bytes each
LOCK = ".lock"


class Claim:
    """A folder taken for one piece of work, and marked by its manifest. Of two that race for it, one wins."""

    def __init__(self, path: Path, manifest: str, made: list[Path] | None) -> None:
        self.path, self.manifest = path, manifest
        self.is_new = made is not None
        self._made = made or []  # innermost first

    @classmethod
    def of(cls, path: Path | None, name: str, manifest: str, resume: bool) -> "Claim":
        """The folder that the user named, or else the first free of runs/NAME, runs/NAME-2, … (to resume, the last)."""
        if path is None:
            stem = re.sub(r"[^\w.-]+", "-", name)[:LONGEST_NAME].strip(".-") or "problem"
            usual = (DEFAULT_PARENT / (f"{stem}-{number}" if number > 1 else stem) for number in itertools.count(1))
            while not resume:
                if (made := _take(path := next(usual), manifest)) is not None:
                    return cls(path, manifest, made)
            taken = [each for each in itertools.takewhile(Path.exists, usual) if (each / manifest).exists()]
            return cls(taken[-1], manifest, None) if taken else cls.of(None, name, manifest, resume=False)
        made = _take(path, manifest)
        if made is None and not (resume and (path / manifest).exists()):
            raise InputError(f"{path} {_what_is_there(path, manifest)}")
        return cls(path, manifest, made)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Lock the folder for the block, and give it back afterwards if it holds no work."""
        try:
            with self.locked():
                yield
        finally:
            self.give_back()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep others out. The lock ends with its process, so a killed run can be resumed and a live one cannot."""
        lock = FileLock(self.path / LOCK, timeout=0, thread_local=False)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"{self.path} is in use by a run that is still going. Stop it, or wait.") from None
        except OSError as error:
            raise _unwritable(self.path / LOCK, error) from error
        try:
            yield
        finally:
            with suppress(OSError):
                (self.path / LOCK).unlink()
            lock.release()

    def write(self, name: str, content: bytes) -> None:
        """Replace a file atomically: it is whole or as it was, whenever this is stopped."""
        partial = self.path / f".{name}.partial"
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path / name)
        except OSError as error:
            raise _unwritable(self.path / name, error) from error
        finally:
            with suppress(OSError):
                partial.unlink()

    def write_all(self, contents: dict[str, bytes]) -> None:
        for name, content in contents.items():
            self.write(name, content)

    def give_back(self) -> None:
        """Undo a new claim that holds no work, so that the same folder can be given again."""
        with suppress(OSError):
            names = {path.name for path in self.path.iterdir()}
            if self.is_new and names <= {self.manifest, files.PROBLEM, files.MODEL}:
                for name in names:
                    (self.path / name).unlink()
                for folder in self._made:
                    folder.rmdir()


def _take(path: Path, manifest: str) -> list[Path] | None:
    """Mark a new or empty folder. Returns the folders that had to be made, or None if the path is taken."""
    try:
        if path.exists() and (not path.is_dir() or any(path.iterdir())):
            return None
        made = [folder for folder in (path, *path.parents) if not folder.exists()]
        path.mkdir(parents=True, exist_ok=True)
        try:
            (path / manifest).touch(exist_ok=False)
        except FileExistsError:
            return None
    except OSError as error:
        raise InputError(f"Cannot make the run folder {path}: {error.strerror}. Choose another with --out.") from error
    return made


def _what_is_there(path: Path, manifest: str) -> str:
    choose = "Choose another folder with --out."
    if not path.is_dir():
        return f"is a file. {choose}"
    if (path / files.STUDY).exists():
        again = "Pass --resume" if manifest == files.STUDY else "Pass the same --seeds and --sweep with --resume"
        return f"already holds several runs. {choose} {again} to continue them."
    if (path / files.SUMMARY).exists() and (path / files.MANIFEST).exists():
        return "already holds a run. Choose another folder with --out, or delete this one."
    if (path / files.MANIFEST).exists():
        again = " Pass --resume to continue it." if manifest == files.MANIFEST else ""
        return f"holds a run that is still going or was stopped. {choose}{again}"
    return f"is not empty, and has no {manifest}. {choose}"


def _unwritable(path: Path, error: OSError) -> ScapiError:
    return ScapiError(
        f"Could not write {path}: {error.strerror}. What was saved before is whole. "
        "Make room there and run again with --resume, or choose another --out."
    )
