from experiments.declaring import Arm, Contrast, Dots, Scale, Study, names
from experiments.measures.accuracy import one_shot
from experiments.studies.recipes import default, paper, without_richardson

PROBLEMS = {3: "three-factor", 5: "five-factor"}
ABLATIONS = ("physical law", "no Richardson", "fixed tanh field", "mean of actions")


def study(scale: Scale) -> Study:
    arms = {factors: _arms(scale, factors) for factors in PROBLEMS}
    return Study(
        "With three and five factors at 50 assets, how close is the policy to Riccati, and which parts matter?",
        scale(3, 2),
        [arm for group in arms.values() for arm in group],
        ("one_shot", "on_policy", "tail"),
        [Contrast(f"{factors}: current", f"{factors}: pooled") for factors in PROBLEMS]
        + [Contrast(f"{factors}: {name}", f"{factors}: current") for factors in PROBLEMS for name in ABLATIONS],
        [Dots(f"{factors} factors, 50 assets", names(group)) for factors, group in arms.items()],
    )


def _arms(scale: Scale, factors: int) -> list[Arm]:
    # Half steps take about eight iterates to settle, and the order of the output matters only after that.
    current = paper(scale, f"{factors}: current", PROBLEMS[factors], 128, 64, 12)
    return [
        current.but(f"{factors}: pooled", evaluation="pooled"),
        current.measuring(one_shot),
        current.but(f"{factors}: physical law", law="physical"),
        without_richardson(current, f"{factors}: no Richardson"),
        current.but(f"{factors}: fixed tanh field", field="fixed_tanh"),
        current.but(f"{factors}: mean of actions", output="actions"),
        paper(scale, f"{factors}: high precision", PROBLEMS[factors], 256, 128, 12).measuring(one_shot),
        default(scale, f"{factors}: default", PROBLEMS[factors]).measuring(one_shot),
    ]
