"""A study's results as CSV files, Markdown and MLflow metrics."""

import math
from collections.abc import Iterator, Sequence

from experiments.harness.results import Interval, Results
from scapi.outputs.folders.files import table_file
from scapi.portfolio.findings import COLUMNS as BANK_COLUMNS

TRIAL_COLUMNS = ("arm", "problem", "recipe", "seed", "status", "iterates", "path_steps", "seconds")
CONTRAST_COLUMNS = ("arm", "baseline", "measure", "ratio", "lower", "upper", "seeds", "wins", "path_steps_ratio")


def files_of(results: Results) -> dict[str, bytes]:
    measures = _measures(results)
    named = [({"arm": trial.arm.name, "seed": trial.seed}, outcome) for trial, outcome in results.trials]
    points = [
        key | {"curve": name, "x": x, "y": y}
        for key, outcome in named
        for name, curve in outcome.curves.items()
        for x, y in zip(*curve, strict=True)
    ]
    banks = [key | bank.row() for key, outcome in named for bank in outcome.banks]
    contents = {
        "results.csv": table_file([*TRIAL_COLUMNS, *measures, "error"], _trial_rows(results)),
        "summary.csv": table_file(["arm", "measure", *Interval._fields], _summary_rows(results)),
        "contrasts.csv": table_file(CONTRAST_COLUMNS, _contrast_rows(results)),
        "summary.md": markdown(results).encode(),
    }
    if points:
        contents["curves.csv"] = table_file(["arm", "seed", "curve", "x", "y"], points)
    if banks:
        contents["banks.csv"] = table_file(["arm", *BANK_COLUMNS], banks)
    return contents


def metrics_of(results: Results) -> dict[str, float]:
    """The mean of each printed measure, by arm."""
    study = results.study
    means = {f"{key}/{arm.slug}": results.interval(arm.name, key).mean for arm in study.arms for key in study.columns}
    return means | {"trials": len(results.trials), "failed": len(results.failures)}


def markdown(results: Results) -> str:
    """Means with the half-width of their interval, then the contrasts, then the failures."""
    study, rows = results.study, []
    for arm in study.arms:
        failed = sum(trial.arm.name == arm.name for trial, _ in results.failures)
        means = [_mean(results.interval(arm.name, column)) for column in study.columns]
        steps = results.path_steps(arm.name)
        rows.append(
            [arm.name + f" ({failed} failed)" * bool(failed), *means, f"{steps / 1e6:.3g}" if steps > 0 else ""]
        )
    parts = [_table(["Arm", *study.columns, "Path-steps, millions"], rows, 1)]

    contrasts = [
        [
            arm,
            baseline,
            measure,
            _ratio(ratio.interval),
            f"{ratio.wins}/{ratio.interval.seeds}",
            _number(ratio.path_steps),
        ]
        for arm, baseline, measure in _contrasts(results)
        for ratio in [results.ratio(arm, baseline, measure)]
    ]
    if contrasts:
        parts.append(_table(["Arm", "Over", "Measure", "Ratio", "Lower on", "Path-steps ratio"], contrasts, 3))
    if results.failures:
        parts.append("\n".join(f"- failed: {trial.label}: {outcome.error}" for trial, outcome in results.failures))
    return "\n\n".join(parts) + "\n"


def _measures(results: Results) -> list[str]:
    return list(dict.fromkeys(name for _, outcome in results.trials for name in outcome.measures))


def _contrasts(results: Results) -> Iterator[tuple[str, str, str]]:
    return ((each.arm, each.baseline, measure) for each in results.study.contrasts for measure in each.measures)


def _trial_rows(results: Results) -> Iterator[dict[str, object]]:
    for trial, outcome in results.trials:
        arm = trial.arm
        recipe = arm.settings.get("recipe", "default") if arm.solves else ""
        spent = len(outcome.iterates), outcome.path_steps, round(outcome.seconds, 2)
        cells = arm.name, arm.problem, recipe, trial.seed, outcome.status, *spent
        yield {**dict(zip(TRIAL_COLUMNS, cells, strict=True)), **outcome.measures, "error": outcome.error}


def _summary_rows(results: Results) -> Iterator[dict[str, object]]:
    for arm in results.study.arms:
        for measure in _measures(results):
            if (interval := results.interval(arm.name, measure)).seeds:
                yield {"arm": arm.name, "measure": measure, **interval._asdict()}


def _contrast_rows(results: Results) -> Iterator[dict[str, object]]:
    for names in _contrasts(results):
        ratio = results.ratio(*names)
        yield dict(zip(CONTRAST_COLUMNS, (*names, *ratio.interval, ratio.wins, ratio.path_steps), strict=True))


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]], texts: int) -> str:
    """The first `texts` columns are flush left, and the numbers flush right."""
    rule = ["---"] * texts + ["--:"] * (len(headings) - texts)
    return "\n".join("| " + " | ".join(row) + " |" for row in (headings, rule, *rows))


def _mean(interval: Interval) -> str:
    share = (interval.upper - interval.mean) / abs(interval.mean) if interval.mean else math.nan
    return _number(interval.mean) + (f" ±{share:.{0 if share >= 0.0095 else 1}%}" if share > 0 else "")


def _ratio(interval: Interval) -> str:
    ends = f" ({_number(interval.lower)} to {_number(interval.upper)})" if math.isfinite(interval.lower) else ""
    return _number(interval.mean) + ends


def _number(value: float) -> str:
    if not math.isfinite(value):
        return ""
    if value == round(value) or abs(value) >= 100:
        return f"{value:.0f}"
    return f"{value:#.3g}" if abs(value) >= 0.01 else f"{value:.2e}".replace("e-0", "e-")
