from experiments.declaring import Arm, Contrast, Lines, Scale, Series, Study
from experiments.measures.accuracy import last_step
from experiments.measures.profile import exact_profile, sampled_profile
from experiments.studies.recipes import default, paper

PROBLEMS = {"box": "one-factor-box", "20 years": "long-horizon"}
RULES: dict[str, dict[str, object]] = {
    "action, 0.25": {"gain": 0.25},
    "action, 0.5": {"gain": 0.5},
    "field, 0.5": {"gain": 0.5, "damping": "field"},
    "full step": {"gain": 1},
    "action, Armijo": {"gain": "armijo"},
    "action, certified": {"gain": "certificate"},
}


def study(scale: Scale) -> Study:
    sampled = paper(scale, "profile: paper", "one-factor", 256, 128, 2, gain=1, output="last").measuring(
        sampled_profile
    )
    profiles = [
        Arm("profile: exact", "one-factor", (exact_profile,), action="exact"),
        sampled,
        sampled.but("profile: paper, no Richardson", richardson=False),
        default(scale, "profile: default", "one-factor", iterations=2, tangent="open").measuring(sampled_profile),
    ]
    # The last iterate is returned, so that the error is the damped policy's own.
    rules = {
        (label, rule): paper(scale, f"{label}: {rule}", problem, 256, 32, 8, output="last", **settings)
        for label, problem in PROBLEMS.items()
        for rule, settings in RULES.items()
    } | {(label, "default"): default(scale, f"{label}: default", problem) for label, problem in PROBLEMS.items()}
    return Study(
        "Which gain does the exact value favour, and how do the rules for the gain and the two dampings compare?",
        scale(3, 2),
        [*profiles, *(rules[label, rule].measuring(last_step) for label in PROBLEMS for rule in (*RULES, "default"))],
        ("best_gain", "on_policy", "last_gain"),
        [
            Contrast(f"{label}: {rule}", f"{label}: action, 0.5")
            for label in PROBLEMS
            for rule in ("field, 0.5", "full step", "action, Armijo", "action, certified")
        ],
        [
            *(
                Lines(
                    f"Rules for the step: {problem}",
                    [Series(rule, rules[label, rule].name, "by_iterate") for rule in (*RULES, "default")],
                    "iterate",
                    "RMSE of the weights",
                )
                for label, problem in PROBLEMS.items()
            ),
            Lines(
                "The exact value along the second update",
                [Series(arm.name.removeprefix("profile: "), arm.name, "profile") for arm in profiles],
                "gain",
                "share of the remaining loss won back",
                log="",
            ),
        ],
    )
