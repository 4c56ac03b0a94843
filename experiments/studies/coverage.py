from experiments.declaring import Contrast, Scale, Study, Sweep
from experiments.measures.accuracy import LAWS
from experiments.studies.flagship import STANDARD
from experiments.studies.recipes import default, paper

SHARES = {"0": 0, "1/6": 1 / 6, "1/3": 1 / 3, "1/2": 1 / 2, "1": 1}


def study(scale: Scale) -> Study:
    recipes = {"paper": paper(scale, "", "flagship", *STANDARD, 8), "default": default(scale, "", "flagship")}
    arms = {
        recipe: {share: arm.but(f"{recipe}: {text} broad", broad_share=share) for text, share in SHARES.items()}
        for recipe, arm in recipes.items()
    }
    return Study(
        "What does the mix of anchors do to the error in the tails?",
        scale(5, 2),
        [arm for group in arms.values() for arm in group.values()],
        LAWS,
        [Contrast(f"{recipe}: 1/2 broad", f"{recipe}: {text} broad", LAWS) for recipe in arms for text in ("0", "1/6")],
        [
            Sweep(
                f"The {recipe} recipe",
                [(law.replace("_", " "), law, {share: arm.name for share, arm in group.items()}) for law in LAWS],
                "share of broad anchors",
                "RMSE of the weights",
            )
            for recipe, group in arms.items()
        ],
    )
