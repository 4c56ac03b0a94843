from experiments.declaring import Contrast, Dots, Scale, Study, names
from experiments.measures.accuracy import LAWS
from experiments.studies.recipes import default, default_beside, paper, without_richardson

# The paper's anchors, with a sixteenth of its paths.
STANDARD, HIGH = (128, 64), (256, 128)
DESIGNS = {"standard, 1/2 broad": (STANDARD, 1 / 2), "high, 1/6 broad": (HIGH, 1 / 6), "high, 1/2 broad": (HIGH, 1 / 2)}


def study(scale: Scale) -> Study:
    current = {
        design: paper(scale, f"{design}: current", "flagship", *budget, 8, broad_share=share)
        for design, (budget, share) in DESIGNS.items()
    }
    current["default, fixed budget"] = default_beside(current["high, 1/2 broad"], "default, fixed budget: current")
    pairs = [(arm, arm.but(f"{design}: pooled", evaluation="pooled")) for design, arm in current.items()]
    mechanism = [*(arm for pair in pairs for arm in pair), default(scale, "default", "flagship")]

    whole = paper(scale, "standard, 1/6 broad", "flagship", *STANDARD, 8, broad_share=1 / 6)
    ablations = [
        whole.but("physical law", law="physical"),
        without_richardson(whole, "no Richardson"),
        whole.but("affine field", field="affine"),
        whole.but("quadratic field", field="quadratic"),
    ]
    return Study(
        "At 50 assets, three factors and a box, does re-evaluation beat pooling on each of the three laws?",
        scale(3, 2),
        [*mechanism, whole, *ablations],
        LAWS,
        [Contrast(arm.name, pooled.name, LAWS) for arm, pooled in pairs]
        + [Contrast(arm.name, whole.name) for arm in ablations],
        [
            Dots("Current against pooled", names(mechanism), LAWS),
            Dots("Ablations of sampling and representation", names([whole, *ablations]), LAWS),
        ],
    )
