"""Shards of anchors and of certificate paths, and who runs them: this process or Ray actors."""
