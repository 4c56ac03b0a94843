"""The one loop of policy iteration, and the protocols by which engines, workers and observers meet in it."""
