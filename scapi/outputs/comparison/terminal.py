"""A comparison as plain lines, for a terminal. What differs between the two kinds of run is in their `_Wording`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean

from scapi.outputs.comparison.frontier import Frontier
from scapi.outputs.comparison.frontier_text import describe_frontier
from scapi.outputs.comparison.gathering import Gathered
from scapi.outputs.comparison.groups import FALSE_ALARMS, MOST_CHOICES, OWN_ERRORS, Group, Verdict, most_telling, spread
from scapi.outputs.text import (
    BASIS_POINTS,
    UNKNOWN,
    aligned,
    gap_points,
    interval,
    percent,
    printable,
    shortened,
    significant,
)
from scapi.outputs.view import PORTFOLIO, ResultView
from scapi.portfolio.after_costs import estimate_text
from scapi.portfolio.result import Certificate
from scapi.problem.messages import counted

MOST_GROUPS_ACROSS, LONGEST_NAME = 6, 48
LABELS_ACROSS = 108  # characters, for the labels of all the groups in a table's heading
_ENDS = ("value", "from", "to")  # the headings of a diffusion's interval


@dataclass(frozen=True, kw_only=True)
class _Wording:
    """The headings, units and notes of one kind of run."""

    score: str
    score_cells: Callable[[Certificate], dict[str, str]]  # of a run, by heading
    score_note: str
    spread_cells: Callable[[dict[str, float]], dict[str, str]]  # of a group's statistics, by heading
    spread_note: str
    today: str
    mean_cell: Callable[[float], str]  # of one choice over the seeds
    spread_cell: Callable[[float], str]
    choice_difference: Callable[[float], str]
    score_difference: Callable[[float, str], str]  # with a sign to show, or none
    intervals: str
    like_for_like: tuple[str, ...]  # the settings in which runs may differ and still be ranked by their score
    unlike_note: str


_PORTFOLIOS = _Wording(
    score="CE",
    score_cells=lambda score: {"CE a year": percent(score.estimate, 4), "gap (bp)": gap_points(score.gap, 0)},
    score_note="CE is the certainty equivalent, a continuous rate. The gap bounds its distance from the optimum.",
    spread_cells=lambda own: {
        "mean CE": percent(own["mean.certainty_equivalent"], 4),
        "CE spread (bp)": significant(BASIS_POINTS * own["spread.certainty_equivalent"]),
        "weight spread (pp)": significant(100 * own["spread.weights"]),
        "weight_error (pp)": significant(100 * own["mean.weight_error"]),
    },
    spread_note="For weights it is in percentage points of wealth (pp),\n"
    "as a root mean square over {where}. weight_error is the runs' own estimate.",
    today="Weights today",
    mean_cell=lambda mean: percent(mean, 3),
    spread_cell=lambda share: f"{100 * share:.3f}",
    choice_difference=lambda share: f"{significant(100 * share)} pp",
    score_difference=lambda rate, sign: f"{significant(BASIS_POINTS * rate, sign=sign)} bp",
    intervals="certified intervals",
    like_for_like=("solver.", "constraints.", "trading."),
    unlike_note="The market or the investor differs, so a higher CE does not mean a better policy.",
)
_DIFFUSIONS = _Wording(
    score="value",
    score_cells=lambda score: dict(zip(_ENDS, interval(score.estimate, score.lower, score.upper), strict=True)),
    score_note="The value is the policy's expected reward. Each end holds at 99.9%.",
    spread_cells=lambda own: {
        "mean value": significant(own["mean.value"], 6),
        "value spread": significant(own["spread.value"]),
        "action spread": percent(own["spread.actions"], 3),
        "weight_error": percent(own["mean.weight_error"], 3),
    },
    spread_note="For actions it is a root mean square at the start, each as a\n"
    "share of its largest size in these runs. weight_error is the runs' own estimate, over the whole plan.",
    today="Actions at the start",
    mean_cell=lambda mean: significant(mean, 5),
    spread_cell=significant,
    choice_difference=lambda share: f"{significant(100 * share)}% of their size",
    score_difference=lambda value, sign: significant(value, sign=sign),
    intervals="intervals",
    like_for_like=("solver.",),
    unlike_note="The models differ, so a higher value does not mean a better policy.",
)


def describe(
    gathered: Gathered, groups: Sequence[Group], verdicts: Sequence[Verdict], frontier: Frontier | None
) -> str:
    wording = _PORTFOLIOS if gathered.terms is PORTFOLIO else _DIFFUSIONS
    blocks = (
        [opening(gathered, groups), *gathered.notes, *_repeats(groups)],
        _runs(gathered, groups, wording),
        _spreads(gathered, groups, wording),
        _choices(gathered, groups, wording),
        _split(gathered, groups),
        _verdicts(groups, verdicts, wording),
        describe_frontier(frontier) if frontier else [],
    )
    return "\n\n".join("\n".join(map(printable, block)) for block in blocks if block)


def overview(
    gathered: Gathered, groups: Sequence[Group], verdicts: Sequence[Verdict]
) -> tuple[dict[str, list[list[str]]], list[str]]:
    """For a notebook: the cells of the main tables under their headings, and the sentences that follow them."""
    wording = _PORTFOLIOS if gathered.terms is PORTFOLIO else _DIFFUSIONS
    title, choices = _choice_cells(gathered, groups, wording)
    names = _names(groups)
    unsettled = [f"A run of {names[group.number]} did NOT CONVERGE." for group in groups if not group.is_converged]
    notes = [f"{wording.score_note} {' '.join(_spread_note(gathered, wording))}", *unsettled, *_repeats(groups)]
    verdict_lines = "\n".join(_verdicts(groups, verdicts, wording)).replace(":\n  ", ": ").replace("\n  ", "; ")
    return {"Groups": _spread_cells(groups, wording), title: choices}, [*notes, *verdict_lines.splitlines()]


def opening(gathered: Gathered, groups: Sequence[Group]) -> str:
    runs = counted(len(gathered.runs), "run")
    if len(groups) > 1:
        return f"{runs} in {len(groups)} groups. Settings that differ: {', '.join(groups[0].labels())}."
    if len(gathered.runs) == 1:
        return "One run, so there is nothing to compare it with. Give more folders, or run with --seeds 1,2,3."
    return f"{runs} that differ only in solver.seed." if len(groups[0].runs) > 1 else f"{runs} with the same settings."


def _names(groups: Sequence[Group]) -> dict[int, str]:
    """What each group is called, by number: the settings that differ, or its number if those are too long."""
    labels = {group.number: group.short_label() for group in groups}
    room = min(LABELS_ACROSS // min(len(groups), MOST_GROUPS_ACROSS), LONGEST_NAME)
    if len(set(labels.values())) == len(groups) and all(0 < len(label) <= room for label in labels.values()):
        return labels
    return {number: f"group {number}" for number in labels}


def _repeats(groups: Sequence[Group]) -> list[str]:
    folders = [run.name for group in groups for run in group.repeats]
    return [f"Left out of the spreads, for repeating a seed of their group: {', '.join(folders)}."] if folders else []


def _runs(gathered: Gathered, groups: Sequence[Group], wording: _Wording) -> list[str]:
    bases = {run.view.basis for run in gathered.runs}

    def basis_cells(view: ResultView) -> dict[str, str]:
        cells = {}
        if any(run.view.trading for run in gathered.runs):
            rule = view.trading.rule if view.trading else None
            cells["CE after costs"] = estimate_text(rule.certainty_equivalent) if rule else UNKNOWN
            cells["turnover"] = percent(rule.turnover, 0) if rule else UNKNOWN
        if any(basis.relative_to is not None for basis in bases):
            cells["relative to"] = shortened(view.basis.relative_to or UNKNOWN, LONGEST_NAME)
        if any(basis.spending for basis in bases):
            cells["spends today"] = percent(view.spending, 3)
        return cells

    rows = [
        {"group": str(group.number), "run": run.name, "seed": str(run.view.seed)}
        | {"status": "converged" if run.view.status == "converged" else "NOT CONVERGED"}
        | wording.score_cells(run.view.score)
        | basis_cells(run.view)
        | {"iterations": str(run.view.iterations), "seconds": f"{run.view.seconds:.1f}"}
        for group in groups
        for run in (*group.runs, *group.repeats)
    ]
    return [*aligned([rows[0], *(row.values() for row in rows)], left=2), wording.score_note]


def _spreads(gathered: Gathered, groups: Sequence[Group], wording: _Wording) -> list[str]:
    table = aligned(_spread_cells(groups, wording), left=1 + len(groups[0].labels()))
    return [*table, *_spread_note(gathered, wording)]


def _spread_cells(groups: Sequence[Group], wording: _Wording) -> list[list[str]]:
    statistics = [group.statistics() for group in groups]
    cells = list(map(wording.spread_cells, statistics))
    if any("mean.after_costs" in each for each in statistics):
        for own, each in zip(cells, statistics, strict=True):
            own["mean CE after costs"] = percent(each.get("mean.after_costs", math.nan), 3)
    rows = [["group", *map(shortened, groups[0].labels()), "seeds", *cells[0]]]
    for group, own in zip(groups, cells, strict=True):
        rows.append([str(group.number), *map(shortened, group.labels().values()), str(len(group.runs)), *own.values()])
    return rows


def _spread_note(gathered: Gathered, wording: _Wording) -> list[str]:
    where = f"the assets and {gathered.states} likely states of the plan" if gathered.states else "today's weights"
    return f"A spread is a standard deviation across seeds. {wording.spread_note.format(where=where)}".splitlines()


def _choices(gathered: Gathered, groups: Sequence[Group], wording: _Wording) -> list[str]:
    title, rows = _choice_cells(gathered, groups, wording)
    return [f"{title}:", *aligned(rows)]


def _choice_cells(gathered: Gathered, groups: Sequence[Group], wording: _Wording) -> tuple[str, list[list[str]]]:
    across, item, title = groups[:MOST_GROUPS_ACROSS], gathered.terms.item, wording.today
    rows = [[item, *list(_names(groups).values())[: len(across)]]]
    for place in most_telling(groups):
        rows.append([shortened(gathered.names[place], LONGEST_NAME)])
        for by_seed in (group.today[:, place] for group in across):
            margin = f" ± {wording.spread_cell(own)}" if math.isfinite(own := spread(by_seed)) else ""
            rows[-1].append(wording.mean_cell(by_seed.mean()) + margin)
    if any(len(group.runs) > 1 for group in across):
        title += ", mean ± spread"
    if len(gathered.names) > MOST_CHOICES:
        title += f", for the {MOST_CHOICES} of {len(gathered.names):,} {item}s that differ most"
    if len(across) < len(groups):
        title += f", in the first {len(across)} groups"
    return title, rows


def _split(gathered: Gathered, groups: Sequence[Group]) -> list[str]:
    """The parts of the weights in the table before, where there is an L."""
    if not (parts := list(gathered.runs[0].parts)):
        return []
    rows, names = [["asset", "group", *parts]], _names(groups)
    for place in most_telling(groups):
        for group in groups[:MOST_GROUPS_ACROSS]:
            means = (fmean(run.parts[part][place] for run in group.runs) for part in parts)
            name = shortened(gathered.names[place], LONGEST_NAME)
            rows.append([name, names[group.number].removeprefix("group "), *(percent(mean, 3) for mean in means)])
    return ["Their parts: myopic, the liability hedge, and the intertemporal hedge:", *aligned(rows, left=2)]


def _verdicts(groups: Sequence[Group], verdicts: Sequence[Verdict], wording: _Wording) -> list[str]:
    lines, names = [], _names(groups)
    for verdict in verdicts:
        if verdict.quantity == groups[0].terms.choices:
            heading = f"{names[verdict.group]} against {names[verdict.reference]}:"
            lines.append(heading.capitalize() if heading.startswith("group ") else heading)
            difference = f"{verdict.quantity} differ by {wording.choice_difference(verdict.difference)}"
            threshold = wording.choice_difference(verdict.threshold)
        else:
            difference = f"{wording.score} differs by {wording.score_difference(verdict.difference, '+')}"
            threshold = wording.score_difference(verdict.threshold, "")
        lines.append(f"  {difference}: {_finding(verdict, threshold, wording.intervals)}")
    bases = {verdict.basis for verdict in verdicts}
    if "seeds" in bases:
        lines.append(
            f"The tests on seeds give a false alarm in at most {FALSE_ALARMS:.0%} of comparisons, all together."
        )
    if bases & {"own_estimates", "certificates"}:
        lines.append("One seed gives no spread to test against. For a test, run each setting with --seeds 1,2,3.")
    if verdicts and any(not key.startswith(wording.like_for_like) for key in groups[0].settings):
        lines.append(wording.unlike_note)
    return lines


def _finding(verdict: Verdict, threshold: str, intervals: str) -> str:
    exceeds = verdict.outcome == "exceeds_noise"
    if verdict.outcome == "not_comparable":
        return "not comparable, as they are measured against different things"
    if verdict.outcome == "same":
        return "the same, to rounding"
    if verdict.basis == "exact":
        return "exceeds the noise, as both are exact"
    if verdict.basis == "seeds":
        if exceeds:
            return f"exceeds the noise ({'p < 0.001' if verdict.p_value < 0.001 else f'p = {verdict.p_value:.2g}'})"
        unproven = "within the noise" if verdict.outcome == "within_noise" else "cannot tell without more seeds"
        return f"{unproven} (these seeds would detect {threshold})"
    if (verdict.basis, verdict.quantity) == ("own_estimates", "actions"):
        return "cannot tell from one seed"
    if verdict.basis == "none" or not math.isfinite(verdict.threshold):
        return "cannot tell, as a run has no finite estimate or bound"
    if verdict.basis == "certificates":
        apart = f"exceeds the noise, as the {intervals} are apart"
        return apart if exceeds else f"cannot tell, as the {intervals} overlap"
    limit = f"{OWN_ERRORS} times the runs' own error estimates ({threshold})"
    return f"likely exceeds the noise, being over {limit}" if exceeds else f"cannot tell, being under {limit}"
