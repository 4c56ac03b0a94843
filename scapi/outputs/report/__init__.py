"""report.html: one file that needs no script and no network."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scapi.diffusion.result import DiffusionResult
    from scapi.portfolio.findings import Audit
    from scapi.portfolio.result import Result


def render_report(result: Result | DiffusionResult) -> str:
    """The whole page. It changes no global state, so several threads may render at once."""
    from scapi.outputs.report.page import render  # only now, as matplotlib is slow to import

    return render(result)


def draw_audit(audit: Audit) -> bytes:
    """κ against its threshold, as a PNG."""
    from scapi.outputs.report.audit import picture

    return picture(audit)
