"""Read what a user holds, from a list that was typed or a broker's export.

`tables` gives the file's cells. `layout` finds the names and headings in them, by the `words` that such files use, and
`rows` what each row is. `amounts` chooses among the `columns` of numbers, and `units` tells what those count. `reading`
adds them up, once they match the file's `totals`. What could be read in two ways is refused, with the way to settle it.
"""

from scapi.data.holdings.reading import HeldPortfolio, read_holdings

__all__ = ["HeldPortfolio", "read_holdings"]
