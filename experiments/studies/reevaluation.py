from experiments.declaring import Arm, Contrast, Dots, Scale, Study, names
from experiments.measures.accuracy import last_step, myopic_errors
from experiments.studies.recipes import concentrated, default, default_beside, paper


def study(scale: Scale) -> Study:
    second = paper(scale, "second candidate", "one-factor", 256, 512, 2, gain=1, output="last").measuring(last_step)
    ours = default_beside(second, "default: two passes")
    arms = [
        Arm("myopic", "one-factor", (myopic_errors,), action="exact"),
        second.but("one update", evaluation="once"),
        second,
        second.but("after Armijo", gain="armijo"),
        second.but("pooled, two passes", evaluation="pooled", output="fields"),
        concentrated(second, "concentrated, eight passes", 8),
        ours,
        ours.but("default: pooled, two passes", evaluation="pooled"),
        default(scale, "default", "one-factor").measuring(last_step),
    ]
    return Study(
        "At a matched path budget, does re-evaluating the current policy beat one pooled pass?",
        scale(5, 2),
        arms,
        ("on_policy", "last_gain"),
        [
            Contrast("second candidate", "pooled, two passes"),
            Contrast("after Armijo", "pooled, two passes"),
            Contrast("second candidate", "concentrated, eight passes"),
            Contrast("default: two passes", "default: pooled, two passes"),
        ],
        [Dots("One factor, no constraints, from the myopic policy", names(arms))],
    )
