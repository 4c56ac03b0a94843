"""Checks of a problem as a whole: that some portfolio is feasible, and that the value is finite."""
