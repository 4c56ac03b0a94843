"""The packaged problem files and models. The first line of each describes it."""

from pathlib import Path

from scapi.errors import InputError
from scapi.problem.messages import shown, suggestion

MODELS = ("life-cycle",)  # Python files that define a `Diffusion` named `problem`
_FOLDER = Path(__file__).parents[2] / "examples"


def example_names() -> dict[str, str]:
    """Each problem file's name and one-line description."""
    return {name: example_text(name).partition("\n")[0].removeprefix("# ") for name in _problem_files()}


def model_names() -> dict[str, str]:
    """Each packaged model's name and one-line description."""
    return {name: example_text(name).partition("\n")[0].strip('"') for name in MODELS}


def example_text(name: str) -> str:
    """The example's file, comments and all."""
    if name not in (names := [*_problem_files(), *MODELS]):
        raise InputError(f"there is no example {shown(name)}. {suggestion(name, names, 'examples')}")
    return (model_path(name) if name in MODELS else _FOLDER / f"{name}.yaml").read_text(encoding="utf-8")


def model_path(name: str) -> Path:
    return _FOLDER / f"{name.replace('-', '_')}.py"


def _problem_files() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.yaml"))
