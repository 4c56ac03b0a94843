"""From the `data:` block to a `History`: units, frequencies, formulas, and the join by period."""

from scapi.data.series.reading import read_history

__all__ = ["read_history"]
