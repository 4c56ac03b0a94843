"""The problem file: reading it, changing it by `--set`, and writing it back."""
