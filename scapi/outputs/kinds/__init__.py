"""The one seam between the machinery of a run and what it solves: a portfolio, or any diffusion."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scapi.outputs.kinds.protocol import Kind


PORTFOLIO, DIFFUSION = KINDS = ("portfolio", "diffusion")


def kind_of(problem: Any) -> Kind:
    """problem: as the user gave it, or as a folder holds it."""
    return kind_named(problem.kind)


@cache
def kind_named(name: str) -> Kind:
    if name == PORTFOLIO:
        from scapi.outputs.kinds.portfolio import Portfolios

        return Portfolios()
    from scapi.outputs.kinds.diffusion import Diffusions

    return Diffusions()
