"""Ways to start a Ray cluster for scapi. docs/cluster.md explains each."""
