"""The fitted field: its features, its interpolation in time, and the regressions that produce it."""
