"""From files of returns and predictors to a market: tables, then series joined by period, then calibration."""

from importlib import import_module
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    """Import the public `tables` on first use, as it needs pandas."""
    if name != "tables":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return ["tables"]
