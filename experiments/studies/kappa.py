from experiments.declaring import Lines, Scale, Series, Study, Sweep
from experiments.measures.banks import kappas
from experiments.studies.recipes import audited

GAINS = (0.5, 1.0)
# κ is largest in the banks that start first.
EARLY_BANKS = ("audit.times=[0]", "audit.iterates=[0, 1, 2]", "audit.anchors=512", "audit.paths=1024")


def study(scale: Scale) -> Study:
    box = audited(scale, "box", "one-factor-box", kappas)
    whole = [box, box.but("box, flipped correlation", "market.cross_covariance=[[0.05]]")]
    whole += [audited(scale, "flagship", "flagship", kappas)]
    long = audited(scale, "long", "long-horizon", kappas).but("long", *(() if scale.quick else EARLY_BANKS))
    sweep = {
        (gain, years): long.but(f"{years} years, gain {gain:g}", f"investor.horizon={years}", f"audit.gain={gain}")
        for gain in GAINS
        for years in ((5,) if scale.quick else (5, 10, 20, 30, 50))
    }
    return Study(
        "Do the 180 banks stay under the threshold, and at what horizon and gain does that stop?",
        scale(3, 1),
        [*whole, *sweep.values()],
        ("kappa_occ", "kappa_occ_upper", "kappa_dir", "threshold", "holds", "fails", "undecided"),
        [],
        [
            Lines(
                "Every bank of the half step; the threshold is 0.75",
                [Series(arm.name, arm.name, "each_kappa_occ", "points") for arm in reversed(whole)],
                "iterate",
                "κ_occ",
                log="",
            ),
            Sweep(
                "The largest κ_occ with a slow predictor",
                [
                    (
                        f"gain {gain:g}",
                        "kappa_occ",
                        {years: arm.name for (of, years), arm in sweep.items() if of == gain},
                    )
                    for gain in GAINS
                ],
                "horizon, years",
                "κ_occ",
                log="",
                levels={f"threshold at gain {gain:g}": 1 - gain / 2 for gain in GAINS},
            ),
        ],
    )
