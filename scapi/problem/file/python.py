"""Run a user's Python file, and take the problem that it defines."""

import inspect
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from copy import copy
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

from scapi.errors import InputError
from scapi.problem.file.document import unicode_form
from scapi.problem.file.examples import MODELS, model_path
from scapi.problem.messages import joined, nearest, shown
from scapi.problem.user_errors import error_location, error_summary

USUAL_NAME = "problem"
_SOURCE = re.compile(r"(.*\.py)(?::(.*))?", re.IGNORECASE | re.DOTALL)


def is_model_source(source: str) -> bool:
    """Whether `source` is `model.py`, `model.py:problem`, or a packaged model that no file hides."""
    return bool(_SOURCE.fullmatch(source)) or (source in MODELS and not Path(source).is_file())


def load_model(source: str) -> Any:
    """Run the file and return its `Diffusion` or `Problem`. One that has no name of its own takes the file's."""
    if match := _SOURCE.fullmatch(source):
        path, attribute = Path(match[1]).expanduser(), match[2] or USUAL_NAME
        name = path.stem if attribute == USUAL_NAME else f"{path.stem}-{attribute}"
    elif source in MODELS:
        path, attribute, name = model_path(source), USUAL_NAME, source
    else:
        raise InputError(f"{source}: expected a Python file and the model's name in it, as in model.py:problem.")
    text = _text(path)
    with _as_a_script(path):
        module = _executed(text, path)
    if not hasattr(module, attribute):
        raise InputError(f"{path}: defines no {shown(attribute)}. {_advice(module, attribute, path)}")
    found = getattr(module, attribute)
    if callable(found) and _takes_no_arguments(found):
        with _as_a_script(path):
            found = found()
    if not _is_problem(found):
        raise InputError(
            f"{path}: {attribute} gives a {type(found).__name__}. Expected a scapi.Diffusion, a scapi.Problem, "
            "or a function without arguments that returns one."
        )
    problem = copy(found)
    vars(problem).update(name=name if found.name in ("model", "problem") else found.name)
    if "source" in vars(problem):
        vars(problem)["source"] = source
    return problem


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        match = nearest(path.name, [other.name for other in path.parent.glob("*.py")])
        advice = f"Did you mean {str(path.with_name(match))!r}?" if match else "`scapi example life-cycle` prints one."
        raise InputError(f"{path}: no such file. {advice}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}. Check the path.") from None
    try:
        # Python refuses UTF-16, which is what `scapi example life-cycle > model.py` makes in PowerShell.
        text = decode_source(data) if (form := unicode_form(data)) == "utf-8" else data.decode(form)
    except (SyntaxError, UnicodeError):
        line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        raise InputError(f"{path}, line {line}: is not in UTF-8. Save the file as UTF-8.") from None
    return text.lstrip("\ufeff").rstrip("\x1a\x00")


def _executed(text: str, path: Path) -> ModuleType:
    # A name of its own, so that a file called signal.py hides nothing, and `if __name__ == "__main__"` is skipped.
    module = ModuleType("_scapi_model_" + re.sub(r"\W", "_", path.stem))
    module.__file__ = str(path.absolute())
    sys.modules[module.__name__] = module
    exec(compile(text, module.__file__, "exec", dont_inherit=True), vars(module))
    return module


@contextmanager
def _as_a_script(path: Path) -> Iterator[None]:
    """Let user code find the modules beside it, see no arguments and print to stderr. Its errors are bad input."""
    folder, arguments = str(path.absolute().parent), sys.argv
    sys.path.insert(0, folder)
    sys.argv = [str(path)]
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        reason = str(error) if isinstance(error, InputError) else f"{error_summary(error)}."
        raise InputError(f"{error_location(error) or path}: {reason}") from None
    finally:
        sys.argv = arguments
        if folder in sys.path:
            sys.path.remove(folder)
        if folder not in sys.path:
            sys.path.append(folder)  # for an import inside a function; last, so that it hides no library


def _takes_no_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True


def _is_problem(value: object) -> bool:
    return hasattr(type(value), "kind") and hasattr(type(value), "with_settings")


def _advice(module: ModuleType, attribute: str, path: Path) -> str:
    if problems := [name for name, value in vars(module).items() if _is_problem(value)]:
        return f"Give {joined((f'{path}:{name}' for name in problems), word='or')}."
    if match := nearest(attribute, [name for name, value in vars(module).items() if inspect.isfunction(value)]):
        return f"Did you mean {path}:{match}?"
    return f"Write `{attribute} = scapi.Diffusion(...)` at the top level of the file."
