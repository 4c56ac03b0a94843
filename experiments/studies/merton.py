from experiments.declaring import Arm, Contrast, Dots, Scale, Study, names
from experiments.measures.merton import AgainstMerton
from experiments.studies.recipes import concentrated

PROBLEM = "merton-100"
PASSES = 6


def study(scale: Scale) -> Study:
    exact, passes = AgainstMerton(PROBLEM), scale(PASSES, 2)
    start = {"first_field": "neural", "training_steps": scale(100, 5)}
    # Full steps, since a damped one would lean on the first field, which for a Merton problem is exact already.
    budget = {"anchors": scale(32, 16), "paths": scale(8, 2), "knots": 2, "steps": scale(4, 2), "field": "affine"}
    course = {"recipe": "paper", "gain": 1, "stop": "iterations", "iterations": 1}
    update = Arm("one update", PROBLEM, (exact.recovered,), start | budget | course, as_diffusion=True)
    arms = [
        Arm("network", PROBLEM, (exact.network,), start, action="measure", as_diffusion=True),
        update,
        concentrated(update, "concentrated", passes),
        update.but("pooled", evaluation="pooled", iterations=passes),
        update.but("current", iterations=passes),
        update.but("default: one update", recipe="default"),
    ]
    return Study(
        "How much does adjoint recovery improve a neural warm start? Does one large pass beat pooling and iterating?",
        scale(12, 1),  # its errors scatter widely
        arms,
        ("error", "kkt_residual"),
        [
            Contrast(arm, baseline, ("error",))
            for arm, baseline in (
                ("one update", "network"),
                ("concentrated", "pooled"),
                ("concentrated", "current"),
                ("default: one update", "one update"),
            )
        ],
        [Dots("100 assets, no short sales", names(arms), ("error", "kkt_residual"), "root mean square")],
    )
