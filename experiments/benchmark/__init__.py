"""scapi against what one would otherwise use: one core, the same work, the same run."""
