"""One module a study, each with a function `study(scale)`."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from experiments.declaring import Study

NAMES = (
    "merton",
    "reevaluation",
    "consistency",
    "kappa",
    "box",
    "richardson",
    "gain",
    "multifactor",
    "nonlinear",
    "flagship",
    "coverage",
    "ablation",
)


def declared(name: str, quick: bool = False) -> "Study":
    """Imported only now, so that `--help` does not wait for the numerics."""
    from experiments.declaring import Scale

    study: Study = import_module(f"{__name__}.{name}").study(Scale(quick))
    return study
