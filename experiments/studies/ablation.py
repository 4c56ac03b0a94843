from experiments.declaring import Arm, Contrast, Dots, Scale, Study, names
from experiments.studies.recipes import default

# With the features of each. Every arm of a problem has the same features, knots, steps and number of paths.
PROBLEMS = {"flagship": 48, "long-horizon": 16}
STEPS = {"flagship": 12, "long-horizon": 32}
FEWER_ANCHORS = 16  # times


def study(scale: Scale) -> Study:
    arms = {problem: _arms(scale, problem) for problem in PROBLEMS}
    return Study(
        "What does each of the default recipe's additions add, when it alone is removed?",
        scale(5, 2),
        [arm for group in arms.values() for arm in group],
        ("on_policy", "tail"),
        [Contrast(arm.name, whole.name) for whole, *removed in arms.values() for arm in removed],
        [Dots(problem, names(group), ("on_policy", "tail")) for problem, group in arms.items()],
    )


def _arms(scale: Scale, problem: str) -> list[Arm]:
    anchors, paths = scale(2048, 512), 4
    budget = {"anchors": anchors, "paths": paths, "features": PROBLEMS[problem], "steps": STEPS[problem], "knots": 12}
    course = {"growth": 1, "stop": "iterations", "iterations": scale(10, 2)}
    whole = default(scale, f"{problem}: default", problem, **budget, **course)
    removals: dict[str, dict[str, object]] = {
        "no guide": {"law": "tilted"},
        "no control variate": {"control_variate": False},
        "few anchors": {"anchors": anchors // FEWER_ANCHORS, "paths": paths * FEWER_ANCHORS},
        "action damping": {"damping": "action", "gain": 0.5},
    }
    removals["all four removed"] = {key: value for settings in removals.values() for key, value in settings.items()}
    return [whole, *(whole.but(f"{problem}: {name}", **settings) for name, settings in removals.items())]
