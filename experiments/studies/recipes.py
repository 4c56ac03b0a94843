"""The arms that most studies start from."""

from typing import Any

from experiments.declaring import Arm, Measure, Scale
from experiments.measures.accuracy import errors

# The studies go by true errors, so the certificate gets the least that it can have.
COMMON = {"first_field": "myopic", "reference": "auto", "certificate_paths": 256}


def paper(scale: Scale, name: str, problem: str, anchors: int, paths: int, iterations: int, **settings: Any) -> Arm:
    """The paper's recipe for a fixed number of iterates, so that budgets can be matched."""
    budget = {"anchors": scale(anchors, 128), "paths": scale(paths, 4), "steps": scale(32, 8)}
    course = {"recipe": "paper", "stop": "iterations", "iterations": scale(iterations, min(iterations, 3))}
    return Arm(name, problem, (errors,), COMMON | budget | course | settings)


def default(scale: Scale, name: str, problem: str, **settings: Any) -> Arm:
    """The default recipe, which chooses its own budgets and when to stop."""
    return Arm(name, problem, (errors,), COMMON | ({"iterations": 3} if scale.quick else {}) | settings)


def default_beside(arm: Arm, name: str) -> Arm:
    """Asks the default recipe the arm's question, at its first budget held fixed for as many open-loop iterates."""
    fixed = {"growth": 1, "tangent": "open", "stop": "iterations", "iterations": arm.settings["iterations"]}
    return Arm(name, arm.problem, arm.measures, COMMON | fixed)


def without_richardson(arm: Arm, name: str) -> Arm:
    """One grid of three times the steps costs what the two coupled grids do."""
    return arm.but(name, richardson=False, steps=3 * arm.settings["steps"])


def concentrated(arm: Arm, name: str, passes: int) -> Arm:
    """The paths of several passes, spent on one."""
    return arm.but(name, evaluation="once", paths=passes * arm.settings["paths"])


def audited(scale: Scale, name: str, problem: str, *measures: Measure) -> Arm:
    """The default audit, with the banks of one seed a trial: 60 of the 180."""
    small = ("audit.iterates=[0, 1]", "audit.times=[0]", "audit.anchors=128", "audit.paths=256")
    settings = {"first_field": "myopic", "certificate_paths": 256}
    return Arm(name, problem, measures, settings, small if scale.quick else (), "audit")
