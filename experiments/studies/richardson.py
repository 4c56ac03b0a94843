from dataclasses import replace

from experiments.declaring import Contrast, Lines, Scale, Series, Study, Sweep
from experiments.measures.adjoints import operator_error
from experiments.studies.recipes import default, paper

PROBLEM = "one-factor"


def study(scale: Scale) -> Study:
    # Only the first knot is read.
    once = replace(paper(scale, "", PROBLEM, 64, 4096, 1, evaluation="once", knots=2), measures=(operator_error,))
    schemes = {
        "Euler": once.but("", richardson=False),
        "Euler, Richardson": once,
        "trapezoid, Richardson": once.but("", scheme="trapezoid"),
    }
    grids = (8, 128) if scale.quick else (4, 8, 32, 128)
    passes = {(name, n): arm.but(f"{name}, {n} steps", steps=n) for name, arm in schemes.items() for n in grids}
    runs = [paper(scale, "40 half steps", PROBLEM, 128, 128, 40), default(scale, "default", PROBLEM)]
    return Study(
        "How much of one pass's bias does Richardson remove, and how close do 40 half steps get without constraints?",
        scale(3, 2),
        [*passes.values(), *runs],
        ("operator", "on_policy"),
        [Contrast(f"Euler, Richardson, {n} steps", f"Euler, {n} steps", ("operator",)) for n in (8, 128)],
        [
            Sweep(
                "One pass against the exact step",
                [(name, "operator", {n: passes[name, n].name for n in grids}) for name in schemes],
                "steps of the coarse grid",
                "RMSE of the weights",
                "xy",
            ),
            Lines(
                "The whole iteration against Riccati",
                [Series(arm.name, arm.name, "by_iterate") for arm in runs],
                "iterate",
                "RMSE of the weights",
            ),
        ],
    )
