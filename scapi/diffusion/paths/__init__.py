"""Simulation of a rule: from the start, and from anchors with the adjoints' estimates."""
