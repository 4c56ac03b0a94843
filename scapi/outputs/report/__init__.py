"""report.html, one file that needs no script and no network, and the pictures of an audit and a backtest.

To add a section, list a function of the result in `sections` of `portfolio` or `diffusion`, and write its template.
"""

from collections.abc import Callable
from typing import Any

# A section of the report: its template's name, its title, and what builds its content, where None leaves it out.
Section = tuple[str, str, Callable[[], dict[str, Any] | None]]
