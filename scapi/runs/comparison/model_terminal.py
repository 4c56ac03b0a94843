"""A comparison of Diffusions' runs as plain lines."""

import math
from collections.abc import Sequence

from scapi.analysis.noise import spread
from scapi.runs.comparison import terminal
from scapi.runs.comparison.gathering import Gathered
from scapi.runs.comparison.groups import Group
from scapi.runs.comparison.settings import shown
from scapi.runs.comparison.verdicts import Verdict
from scapi.runs.report.names import shortened
from scapi.runs.report.numbers import interval, percent, significant


def describe_models(gathered: Gathered, groups: Sequence[Group], verdicts: Sequence[Verdict]) -> str:
    blocks = _runs(groups), _spreads(groups), _actions(gathered, groups), _verdicts(groups, verdicts)
    return terminal.text_of(gathered, groups, blocks)


def _runs(groups: Sequence[Group]) -> list[str]:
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
    return [*terminal.table(rows, left=2), "The value is the policy's expected reward. Each end holds at 99.9%."]


def _spreads(groups: Sequence[Group]) -> list[str]:
    keys = list(groups[0].settings)
    rows = [["group", *map(shortened, keys), "seeds", "mean value", "value spread", "action spread", "weight_error"]]
    for group in groups:
        own, settings = group.statistics(), (shortened(shown(key, group.settings[key])) for key in keys)
        values = significant(own["mean.value"], 6), significant(own["spread.value"])
        shares = (percent(own[key], 3) for key in ("spread.actions", "mean.weight_error"))
        rows.append([str(group.number), *settings, str(len(group.runs)), *values, *shares])
    return [
        *terminal.table(rows, left=1 + len(keys)),
        "A spread is a standard deviation across seeds. For actions it is a root mean square at the start, each as a",
        "share of its largest size in these runs. weight_error is the runs' own estimate, over the whole plan.",
    ]


def _actions(gathered: Gathered, groups: Sequence[Group]) -> list[str]:
    across, actions = groups[: terminal.MOST_GROUPS_ACROSS], terminal.telling_assets(groups, terminal.MOST_ASSETS)
    rows = [["action", *(f"group {group.number}" for group in across)]]
    for action in actions:
        cells = [(group.today[:, action].mean(), spread(group.today[:, action])) for group in across]
        texts = [significant(mean, 5) + (f" ± {significant(own)}" if math.isfinite(own) else "") for mean, own in cells]
        rows.append([shortened(gathered.assets[action], terminal.LONGEST_NAME), *texts])
    return [terminal.choices_title("Actions at the start", "actions", gathered, groups), *terminal.table(rows, left=1)]


def _verdicts(groups: Sequence[Group], verdicts: Sequence[Verdict]) -> list[str]:
    lines = []
    for verdict in verdicts:
        if verdict.quantity == "actions":
            lines.append(f"Group {verdict.group} against group {verdict.reference}:")
            lines.append(f"  actions differ by {_share(verdict.difference)}: {_finding(verdict)}")
        else:
            lines.append(f"  value differs by {significant(verdict.difference, sign='+')}: {_finding(verdict)}")
    lines += terminal.caveats(verdicts)
    if verdicts and any(not key.startswith("solver.") for key in groups[0].settings):
        lines.append("The models differ, so a higher value does not mean a better policy.")
    return lines


def _finding(verdict: Verdict) -> str:
    if verdict.basis == "own_estimates":
        return "cannot tell from one seed"
    threshold = (_share if verdict.quantity == "actions" else significant)(verdict.threshold)
    return terminal.finding(verdict, threshold, "intervals")


def _share(value: float) -> str:
    return f"{significant(100 * value)}% of their size"
