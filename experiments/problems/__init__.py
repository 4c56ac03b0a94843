"""The studies' problems. The paper gives no parameters, so these are the project's own."""

from functools import cache
from pathlib import Path

import scapi


@cache
def load(name: str, overrides: tuple[str, ...] = ()) -> scapi.Problem:
    """A file of this folder, or else a packaged example."""
    own = Path(__file__).with_name(f"{name}.yaml")
    return scapi.load_problem(own if own.exists() else name, overrides)
