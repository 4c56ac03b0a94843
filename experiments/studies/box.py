from experiments.declaring import Arm, Contrast, Dots, Lines, Scale, Series, Study, names
from experiments.measures.switching import exact_switching, switching
from experiments.studies.recipes import default, paper, without_richardson

PROBLEM = "one-factor-box"
MEASURES = ("uniform", "active_set", "boundary")


def study(scale: Scale) -> Study:
    current = paper(scale, "current", PROBLEM, 512, 32, 24, field="table", features=81).measuring(switching)
    # A clamp acts at the edge of the anchors, so it is tried again with that edge nearer.
    narrow = current.but("narrow anchors", broad_share=0)
    arms = [
        current.but("one shot", evaluation="once"),
        current.but("pooled", evaluation="pooled"),
        current,
        without_richardson(current, "no Richardson"),
        current.but("mean of actions", output="actions"),
        current.but("clamped", outside="clamp"),
        narrow,
        narrow.but("narrow anchors, clamped", outside="clamp"),
        default(scale, "default", PROBLEM).measuring(switching),
    ]
    drawn = ("HJB", "one shot", "mean of actions", "current")
    return Study(
        "With binding constraints, how close is the policy to HJB, and are the switching boundaries found?",
        scale(3, 2),
        [*arms, Arm("HJB", PROBLEM, (exact_switching,), action="exact")],
        ("on_policy", *MEASURES),
        [
            Contrast("current", "pooled", MEASURES),
            Contrast("no Richardson", "current", MEASURES),
            Contrast("mean of actions", "current", MEASURES),
            Contrast("clamped", "current", ("uniform",)),
            Contrast("narrow anchors, clamped", "narrow anchors", ("uniform",)),
        ],
        [
            Dots("The weights", names(arms), ("on_policy", "uniform")),
            Dots("Where the bounds bind", names(arms), ("active_set",), "share of states with the wrong bound"),
            *(
                Lines(
                    f"The boundary of the {side} bound",
                    [Series(arm, arm, side, "dashed" if arm == "current" else "line") for arm in drawn],
                    "time, years",
                    "factor",
                    log="",
                )
                for side in ("lower", "upper")
            ),
        ],
    )
