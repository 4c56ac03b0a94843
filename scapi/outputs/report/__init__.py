"""report.html, one file that needs no script and no network, and the pictures of an audit and a backtest.

To add a section, list a function of the result in `sections` of `portfolio` or `diffusion`, and write its template.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scapi.engines import AnyResult
    from scapi.portfolio.findings import Audit


def render_report(result: AnyResult) -> str:
    """The whole page. It changes no global state, so several threads may render at once."""
    from scapi.outputs.report.page import render  # only now, as matplotlib is slow to import

    return render(result)


def draw_audit(audit: Audit) -> bytes:
    """κ against its threshold, as a PNG."""
    from scapi.outputs.report.audit import picture

    return picture(audit)
