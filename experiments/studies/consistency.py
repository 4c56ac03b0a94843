from dataclasses import replace

from experiments.declaring import Arm, Contrast, Dots, Lines, Scale, Series, Study, names
from experiments.measures import adjoints
from experiments.studies.recipes import audited, paper

PROBLEM = "one-factor-box"


def study(scale: Scale) -> Study:
    # A knot has 131,072 paths, as the paper's check has. Only the first knot is read.
    tilted = paper(scale, "tilted", PROBLEM, 256, 512, 1, evaluation="once", knots=2)
    tilted = replace(tilted, measures=(adjoints.calibration,))
    arms = [
        Arm("PDE", PROBLEM, (adjoints.exact_calibration, adjoints.exact_decay), action="exact"),
        tilted.but("physical", law="physical"),
        tilted,
        tilted.but("default: one pass", recipe="default", anchors=512, paths=4, steps=8),
        audited(scale, "audit", PROBLEM, adjoints.audited_calibration, adjoints.audited_decay),
    ]
    sources = {"PDE": "HJB iteration, by PDE", "audit": "adjoint iteration, on paths"}
    return Study(
        "Do the adjoint's defect and the HJB residual decay together, and does the finite-difference audit agree?",
        scale(5, 2),
        arms,
        ("slope", "error", "estimation", "sample_share", "corrected_slope", "decay_slope", "decay_correlation"),
        [Contrast("tilted", "physical", ("estimation",))],
        [
            Dots(
                "The open-loop adjoint and the audit's differences, on the true gradient",
                names(arms),
                ("slope",),
                "slope; 1 is ideal",
                log=False,
            ),
            Dots("Paths against the exact open-loop adjoint", names(arms[1:4]), ("estimation",), "relative error"),
            Lines(
                "The defect against the HJB residual",
                [Series(label, arm, "joint", "points") for arm, label in sources.items()],
                "residual",
                "defect",
                "xy",
            ),
            Lines(
                "Both as shares of their first value; the residual is dashed",
                [Series(label, arm, "defect") for arm, label in sources.items()]
                + [Series(label, arm, "residual", "dashed") for arm, label in sources.items()],
                "half steps",
                "share",
            ),
        ],
    )
