"""The packaged problem files and models. The first line of each describes it."""
