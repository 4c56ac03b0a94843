from experiments.declaring import Arm, Contrast, Dots, Scale, Study, names
from experiments.measures.accuracy import one_shot, oracle
from experiments.studies.recipes import default, paper

PROBLEMS = {3: "three-factor", 5: "five-factor"}
FAMILIES = {"affine": "affine", "quadratic": "quadratic", "fixed tanh": "fixed_tanh", "trained tanh": "tanh"}
WARP = {"warp": 0.6, "warp_coupling": 0.3}


def study(scale: Scale) -> Study:
    arms = {factors: _arms(scale, factors) for factors in PROBLEMS}
    return Study(
        "When the factors are seen through a nonlinear map, which field families cope, against their oracle fit?",
        scale(3, 2),
        [arm for group in arms.values() for arm in group],
        ("coefficients", "oracle", "one_shot", "on_policy", "reduction"),
        [
            Contrast(f"{factors}: {arm}", f"{factors}: {baseline}")
            for factors in PROBLEMS
            for arm, baseline in (("fixed tanh", "quadratic, clamped"), ("trained tanh", "fixed tanh"))
        ],
        [
            Dots(f"{factors} factors, 50 assets", names(group), ("one_shot", "on_policy", "oracle"))
            for factors, group in arms.items()
        ],
    )


def _arms(scale: Scale, factors: int) -> list[Arm]:
    problem = PROBLEMS[factors]
    arms = [paper(scale, f"{factors}: {name}", problem, 512, 16, 12, field=f, **WARP) for name, f in FAMILIES.items()]
    # A polynomial in y grows exponentially in x, and can drive its own paths to overflow unless it is clamped.
    arms[2:2] = [arm.but(f"{arm.name}, clamped", outside="clamp") for arm in arms[:2]]
    # Left alone, its budgets would grow for minutes after an accuracy that this study does not ask about.
    arms.append(default(scale, f"{factors}: default", problem, tolerance=1e-4, **WARP))
    return [arm.measuring(one_shot, oracle) for arm in arms]
