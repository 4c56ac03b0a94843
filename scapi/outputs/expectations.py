"""What a run says before it solves: the expected returns that its market implies, and any doubt about them."""

import logging
from collections.abc import Callable, Iterable

from scapi.outputs.text import aligned, percent, printable, shortened
from scapi.portfolio.analysis.returns import Expectation, ImpliedReturns

MOST_ROWS, LONGEST_NAME = 12, 48

logger = logging.getLogger("scapi")


def announce(runs: Iterable[tuple[str, ImpliedReturns | None]], say: Callable[[str], None]) -> None:
    """Show the first run's returns, and warn once of each kind of doubt in any run. runs: each with its label."""
    first, first_label, differ = None, "", False
    doubts: dict[str, tuple[str, str]] = {}
    for label, implied in runs:
        if implied is None:
            return
        if first is None:
            first, first_label = implied, label
        differ |= implied != first
        doubts = {kind: (label, doubt) for kind, doubt in implied.doubts.items()} | doubts
    if first is None:
        return
    whose = f" in {first_label}" if differ else ""
    for line in (f"Expected total returns{whose}, compounded once a year:", *_table(first)):
        say(line)
    for label, doubt in doubts.values():
        logger.warning("%s", printable(f"{label}: {doubt}" if differ else doubt))


def _table(implied: ImpliedReturns) -> list[str]:
    def row(expected: Expectation, form: str = "{}") -> list[str]:
        return [form.format(shortened(expected.name, LONGEST_NAME)), *map(percent, (*expected[1:], expected.compound))]

    highest, lowest, left_out = implied.abridged(MOST_ROWS)
    between = [[f"({left_out:,} in between)", "", "", "", ""]] if left_out else []
    against = [row(implied.relative_to, "(relative to: {})")] if implied.relative_to else []
    rows = [*map(row, highest), *between, *map(row, lowest), row(implied.cash, "({})"), *against]
    headings = ["asset", "today", "long run", "volatility", "long-run compound"]
    return [line.rstrip() for line in aligned([headings, *rows])]
