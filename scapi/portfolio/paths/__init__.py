"""Paths of the factors: the back ends that simulate them, and the jobs that turn them into estimates."""
