"""Compile a kernel once, and keep it on disk for as long as no kernel's source changes."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.extending import overload

from scapi.compiled.pipeline import Pipeline

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so they do without reference counts, whose atomic updates would dominate the inner loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_KERNEL_FOLDERS = ("compiled", "qp", "adjoints")


def inline(function: Function) -> Function:
    """A part of a kernel, merged into its callers."""
    return _compiled(function, forceinline=True, no_cpython_wrapper=True)


def subroutine(function: Function) -> Function:
    """A part of a kernel that is compiled once and called, because it is long or rarely runs."""
    return _compiled(function, no_cpython_wrapper=True)


def kernel(function: Function) -> Function:
    """A kernel that Python calls. It releases the GIL."""
    configured = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(Path(configured or platformdirs.user_cache_dir("scapi"), _source_digest()))
    try:
        return _compiled(function, cache=True)
    except RuntimeError:  # nowhere to write: compile in every process
        return _compiled(function)
    finally:
        numba.config.CACHE_DIR = configured


def by_first_argument(parts: dict[type, Any]) -> Callable[..., Any]:
    """One name for several parts, chosen at compile time by the NamedTuple class of the first argument."""

    def dispatch(*arguments: Any) -> Any:
        return parts[type(arguments[0])](*arguments)

    @overload(dispatch, jit_options={"forceinline": True, "pipeline_class": Pipeline, **_OPTIONS})
    def _(*arguments):  # type: ignore[no-untyped-def]  # Numba wants the two signatures identical
        part = parts[arguments[0].instance_class]
        return lambda *arguments: part(*arguments)

    return dispatch


def _compiled(function: Function, **options: bool) -> Function:
    return cast(Function, numba.njit(function, pipeline_class=Pipeline, no_cfunc_wrapper=True, **options, **_OPTIONS))


@cache
def _source_digest() -> str:
    """Numba watches only a kernel's own file, and would keep stale copies of the parts it calls."""
    package = Path(__file__).parents[1]
    sources = sorted(path for folder in _KERNEL_FOLDERS for path in (package / folder).glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
