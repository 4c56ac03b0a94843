"""A comparison as plain lines. A table that fitted itself to the terminal would cut digits off in a narrow one.

A comparison of Diffusions' runs as plain lines.
"""

import math
from collections.abc import Sequence

import numpy as np
from rich.cells import cell_len

from scapi.outputs.comparison.gathering import PORTFOLIO_TERMS, Gathered
from scapi.outputs.comparison.groups import FALSE_ALARMS, OWN_ERRORS, Group, Verdict, spread
from scapi.outputs.comparison.settings import shown
from scapi.outputs.text import BASIS_POINTS, gap_points, interval, percent, printable, shortened, significant
from scapi.problem.messages import counted

MOST_ASSETS, MOST_GROUPS_ACROSS = 10, 6
LONGEST_NAME = 48


def describe(gathered: Gathered, groups: Sequence[Group], verdicts: Sequence[Verdict]) -> str:
    blocks = _runs(groups), _spreads(gathered, groups), _holdings(gathered, groups), _verdicts(groups, verdicts)
    return text_of(gathered, groups, blocks)


def text_of(gathered: Gathered, groups: Sequence[Group], blocks: Sequence[list[str]]) -> str:
    opening = [_opening(gathered, groups), *gathered.notes, *_repeats(groups)]
    return "\n\n".join("\n".join(map(printable, block)) for block in (opening, *blocks) if block)


def telling_assets(groups: Sequence[Group], most: int) -> list[int]:
    """The assets whose weights today differ most from run to run, and then the largest."""
    today = np.vstack([group.today if group.terms is PORTFOLIO_TERMS else group.weights[:, 0] for group in groups])
    return np.lexsort((-np.abs(today).max(axis=0), -np.ptp(today, axis=0).round(7)))[:most].tolist()


def _opening(gathered: Gathered, groups: Sequence[Group]) -> str:
    runs = counted(len(gathered.runs), "run")
    if len(groups) > 1:
        return f"{runs} in {len(groups)} groups. Settings that differ: {', '.join(groups[0].settings)}."
    if len(gathered.runs) == 1:
        return "One run, so there is nothing to compare it with. Give more folders, or run with --seeds 1,2,3."
    return f"{runs} that differ only in solver.seed." if len(groups[0].runs) > 1 else f"{runs} with the same settings."


def _repeats(groups: Sequence[Group]) -> list[str]:
    folders = [str(run.folder) for group in groups for run in group.repeats]
    return [f"Left out of the spreads, for repeating a seed of their group: {', '.join(folders)}."] if folders else []


def _runs(groups: Sequence[Group]) -> list[str]:
    rows = [["group", "run", "seed", "status", "CE a year", "gap (bp)", "iterations", "seconds"]]
    rows += [
        [
            *(str(group.number), str(run.folder), str(run.seed)),
            "converged" if run.status == "converged" else "NOT CONVERGED",
            *(percent(run.certificate.estimate, 4), gap_points(run.certificate.gap)),
            *(str(run.iterations), f"{run.seconds:.1f}"),
        ]
        for group in groups
        for run in (*group.runs, *group.repeats)
    ]
    return [*table(rows, left=2), "CE is the certainty equivalent, and the gap bounds its distance from the optimum."]


def _spreads(gathered: Gathered, groups: Sequence[Group]) -> list[str]:
    keys = list(groups[0].settings)
    rows = [
        [
            "group",
            *map(shortened, keys),
            "seeds",
            "mean CE",
            "CE spread (bp)",
            "weight spread (pp)",
            "weight_error (pp)",
        ]
    ]
    for group in groups:
        own = group.statistics()
        rows.append(
            [
                *(
                    str(group.number),
                    *(shortened(shown(key, group.settings[key])) for key in keys),
                    str(len(group.runs)),
                ),
                percent(own["mean.certainty_equivalent"], 4),
                significant(BASIS_POINTS * own["spread.certainty_equivalent"]),
                *(significant(100 * own[key]) for key in ("spread.weights", "mean.weight_error")),
            ]
        )
    where = f"the assets and {gathered.states} likely states of the plan" if gathered.states else "today's weights"
    return [
        *table(rows, left=1 + len(keys)),
        "A spread is a standard deviation across seeds. For weights it is in percentage points of wealth (pp),",
        f"as a root mean square over {where}. weight_error is the runs' own estimate.",
    ]


def _holdings(gathered: Gathered, groups: Sequence[Group]) -> list[str]:
    across, assets = groups[:MOST_GROUPS_ACROSS], telling_assets(groups, MOST_ASSETS)
    rows = [["asset", *(f"group {group.number}" for group in across)]]
    for asset in assets:
        cells = [(group.today[:, asset].mean(), spread(group.today[:, asset])) for group in across]
        texts = [percent(mean, 3) + (f" ± {100 * own:.3f}" if math.isfinite(own) else "") for mean, own in cells]
        rows.append([shortened(gathered.assets[asset], LONGEST_NAME), *texts])
    return [choices_title("Weights today", "assets", gathered, groups), *table(rows, left=1)]


def choices_title(title: str, noun: str, gathered: Gathered, groups: Sequence[Group]) -> str:
    across = groups[:MOST_GROUPS_ACROSS]
    if any(len(group.runs) > 1 for group in across):
        title += ", mean ± spread"
    if len(gathered.assets) > MOST_ASSETS:
        title += f", for the {MOST_ASSETS} of {len(gathered.assets):,} {noun} that differ most"
    if len(across) < len(groups):
        title += f", in the first {len(across)} groups"
    return f"{title}:"


def _verdicts(groups: Sequence[Group], verdicts: Sequence[Verdict]) -> list[str]:
    lines = []
    for verdict in verdicts:
        found = finding(verdict, _amount(verdict, verdict.threshold), "certified intervals")
        if verdict.quantity == "weights":
            lines.append(f"Group {verdict.group} against group {verdict.reference}:")
            lines.append(f"  weights differ by {_amount(verdict, verdict.difference)}: {found}")
        else:
            lines.append(f"  CE differs by {_amount(verdict, verdict.difference, '+')}: {found}")
    lines += caveats(verdicts)
    if verdicts and any(not key.startswith(("solver.", "constraints.")) for key in groups[0].settings):
        lines.append("The market or the investor differs, so a higher CE does not mean a better policy.")
    return lines


def caveats(verdicts: Sequence[Verdict]) -> list[str]:
    lines = []
    if any(verdict.basis == "seeds" for verdict in verdicts):
        lines.append(
            f"The tests on seeds give a false alarm in at most {FALSE_ALARMS:.0%} of comparisons, all together."
        )
    if any(verdict.basis in ("own_estimates", "certificates") for verdict in verdicts):
        lines.append("One seed gives no spread to test against. For a test, run each setting with --seeds 1,2,3.")
    return lines


def finding(verdict: Verdict, threshold: str, intervals: str) -> str:
    exceeds = verdict.outcome == "exceeds_noise"
    if verdict.outcome == "same":
        return "the same, to rounding"
    if verdict.basis == "exact":
        return "exceeds the noise, as both are exact"
    if verdict.basis == "seeds":
        if exceeds:
            return f"exceeds the noise ({'p < 0.001' if verdict.p_value < 0.001 else f'p = {verdict.p_value:.2g}'})"
        unproven = "within the noise" if verdict.outcome == "within_noise" else "cannot tell without more seeds"
        return f"{unproven} (these seeds would detect {threshold})"
    if verdict.basis == "none" or not math.isfinite(verdict.threshold):
        return "cannot tell, as a run has no finite estimate or bound"
    if verdict.basis == "certificates":
        apart = f"exceeds the noise, as the {intervals} are apart"
        return apart if exceeds else f"cannot tell, as the {intervals} overlap"
    limit = f"{OWN_ERRORS} times the runs' own error estimates ({threshold})"
    return f"likely exceeds the noise, being over {limit}" if exceeds else f"cannot tell, being under {limit}"


def _amount(verdict: Verdict, value: float, sign: str = "") -> str:
    scale, unit = (100, "pp") if verdict.quantity == "weights" else (BASIS_POINTS, "bp")
    return f"{significant(scale * value, sign=sign)} {unit}"


def table(rows: list[list[str]], left: int) -> list[str]:
    """The first `left` columns are text, and the rest are numbers."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        padding = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [cell + padding[place] if place < left else padding[place] + cell for place, cell in enumerate(row)]
        lines.append("  " + "  ".join(cells))
    return lines


def describe_models(gathered: Gathered, groups: Sequence[Group], verdicts: Sequence[Verdict]) -> str:
    blocks = (
        _diffusion_runs(groups),
        _diffusion_spreads(groups),
        _actions(gathered, groups),
        _diffusion_verdicts(groups, verdicts),
    )
    return text_of(gathered, groups, blocks)


def _diffusion_runs(groups: Sequence[Group]) -> list[str]:
    rows = [["group", "run", "seed", "status", "value", "from", "to", "iterations", "seconds"]]
    rows += [
        [
            *(str(group.number), str(run.folder), str(run.seed)),
            "converged" if run.status == "converged" else "NOT CONVERGED",
            *interval(run.certificate.estimate, run.certificate.lower, run.certificate.upper),
            *(str(run.iterations), f"{run.seconds:.1f}"),
        ]
        for group in groups
        for run in (*group.runs, *group.repeats)
    ]
    return [*table(rows, left=2), "The value is the policy's expected reward. Each end holds at 99.9%."]


def _diffusion_spreads(groups: Sequence[Group]) -> list[str]:
    keys = list(groups[0].settings)
    rows = [["group", *map(shortened, keys), "seeds", "mean value", "value spread", "action spread", "weight_error"]]
    for group in groups:
        own, settings = group.statistics(), (shortened(shown(key, group.settings[key])) for key in keys)
        values = significant(own["mean.value"], 6), significant(own["spread.value"])
        shares = (percent(own[key], 3) for key in ("spread.actions", "mean.weight_error"))
        rows.append([str(group.number), *settings, str(len(group.runs)), *values, *shares])
    return [
        *table(rows, left=1 + len(keys)),
        "A spread is a standard deviation across seeds. For actions it is a root mean square at the start, each as a",
        "share of its largest size in these runs. weight_error is the runs' own estimate, over the whole plan.",
    ]


def _actions(gathered: Gathered, groups: Sequence[Group]) -> list[str]:
    across, actions = groups[:MOST_GROUPS_ACROSS], telling_assets(groups, MOST_ASSETS)
    rows = [["action", *(f"group {group.number}" for group in across)]]
    for action in actions:
        cells = [(group.today[:, action].mean(), spread(group.today[:, action])) for group in across]
        texts = [significant(mean, 5) + (f" ± {significant(own)}" if math.isfinite(own) else "") for mean, own in cells]
        rows.append([shortened(gathered.assets[action], LONGEST_NAME), *texts])
    return [choices_title("Actions at the start", "actions", gathered, groups), *table(rows, left=1)]


def _diffusion_verdicts(groups: Sequence[Group], verdicts: Sequence[Verdict]) -> list[str]:
    lines = []
    for verdict in verdicts:
        if verdict.quantity == "actions":
            lines.append(f"Group {verdict.group} against group {verdict.reference}:")
            lines.append(f"  actions differ by {_share(verdict.difference)}: {_finding(verdict)}")
        else:
            lines.append(f"  value differs by {significant(verdict.difference, sign='+')}: {_finding(verdict)}")
    lines += caveats(verdicts)
    if verdicts and any(not key.startswith("solver.") for key in groups[0].settings):
        lines.append("The models differ, so a higher value does not mean a better policy.")
    return lines


def _finding(verdict: Verdict) -> str:
    if verdict.basis == "own_estimates":
        return "cannot tell from one seed"
    threshold = (_share if verdict.quantity == "actions" else significant)(verdict.threshold)
    return finding(verdict, threshold, "intervals")


def _share(value: float) -> str:
    return f"{significant(100 * value)}% of their size"
