"""The packaged problem files. The first line of each is a comment that describes it."""

from importlib.resources import files

from scapi.errors import InputError
from scapi.problem.messages import shown, suggestion


def example_names() -> dict[str, str]:
    """Each example's name and one-line description."""
    return {name: example_text(name).partition("\n")[0].removeprefix("# ") for name in _names()}


def example_text(name: str) -> str:
    """The example's problem file, comments and all."""
    if name not in _names():
        raise InputError(f"there is no example {shown(name)}. {suggestion(name, _names(), 'examples')}")
    return files(__name__).joinpath(f"{name}.yaml").read_text(encoding="utf-8")


def _names() -> list[str]:
    return sorted(file.name.removesuffix(".yaml") for file in files(__name__).iterdir() if file.name.endswith(".yaml"))
