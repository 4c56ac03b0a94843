"""`python -m experiments.sweep` solves seeded random problems, and counts the wrong answers and the false bounds."""

import csv
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
import yaml

from experiments.sweep.draws import COUNT, Draw, Family, draw
from experiments.sweep.running import CUT_OFF, Outcomes, no_solve, runs_of, sweep
from experiments.sweep.verdicts import FAILURES, Verdict
from scapi import InputError
from scapi.cli.common import FAILED, explained

PROBLEM_COLUMNS = (
    *("number", "limits", "strong", "first_field", "assets", "factors", "risk_aversion", "horizon"),
    *("moving_rate", "relative_to", "spending"),
)
JUDGE_COLUMNS = (
    *("judge", "optimum_bp", "optimum_doubt_bp", "myopic_loss_bp", "myopic_loss_doubt_bp"),
    *("largest_weight", "weights_doubt", "spending_doubt"),
)
RUN_COLUMNS = (
    *("status", "iterations", "seconds", "error_today", "error_on_policy", "error_estimate"),
    *("spending_error_today", "spending_error_on_policy"),
    *("lower_bp", "upper_bp", "gap_bp", "loss_bp", "loss_doubt_bp", "myopic_gap_bp"),
)
COLUMNS = (
    *PROBLEM_COLUMNS,
    "verdicts",
    *RUN_COLUMNS,
    *(f"stopped_{name}" for name in RUN_COLUMNS),
    *JUDGE_COLUMNS,
    "reasons",
)
SUMMARIZED = {
    "seconds": "CPU seconds",
    "gap_bp": "gap, bp",
    "error_today": "error of today's weights",
    "error_on_policy": "on-policy error",
    "spending_error_today": "relative error of today's spending",
    "spending_error_on_policy": "relative on-policy error of spending",
    "optimum_doubt_bp": "judge's uncertainty of the optimum, bp",
    "weights_doubt": "judge's uncertainty of the weights",
}


def run(
    count: Annotated[int, typer.Option(min=1, help="Problems, numbered from 0.")] = COUNT,
    seed: Annotated[int, typer.Option(min=0, help="Of the draws.")] = 0,
    family: Annotated[Family, typer.Option(help="investors have moving rates, an L and spending.")] = Family.BASIC,
    only: Annotated[str | None, typer.Option(metavar="3,17,40-50", help="These problems, in place of --count.")] = None,
    jobs: Annotated[int, typer.Option(min=1, help="Processes, of one thread each.")] = 1,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the tables and the judges' cache.")] = Path(
        "runs/sweep"
    ),
    cut_off: Annotated[float, typer.Option(min=0.01, metavar="SECONDS", help="Of CPU, for a solve.")] = CUT_OFF,
    show: Annotated[int | None, typer.Option(min=0, metavar="NUMBER", help="Print a problem's file, and stop.")] = None,
    judges_only: Annotated[bool, typer.Option("--judges-only", help="Solve nothing: test that they decide.")] = False,
) -> None:
    """Exits 1 on a crash, a false refusal, a wrong "converged", a false bound, or a solve over 30 s of CPU."""
    if show is not None:
        document = draw(seed, show, family).document
        print(yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=120), end="")
        return
    problems = [draw(seed, number, family) for number in (range(count) if only is None else _numbers(only))]
    out.mkdir(parents=True, exist_ok=True)
    found: dict[int, Outcomes] = {}
    with (out / "sweep.csv").open("w", newline="", encoding="utf-8", buffering=1) as file:
        writer = csv.DictWriter(file, COLUMNS)
        writer.writeheader()
        runs = no_solve if judges_only else runs_of
        for problem, outcomes in sweep(problems, out / "judges", jobs, runs, cut_off):
            found[problem.number] = outcomes
            writer.writerow(row := _row(problem, outcomes))
            seconds = f" in {row['seconds']:.1f} s" if "seconds" in row else ""
            print(f"{problem.number}{seconds}: {row['reasons'] or 'passed'}", file=sys.stderr, flush=True)
    (out / "counts.md").write_text(tables(found) + "\n", encoding="utf-8")
    print(tables(found))
    raise typer.Exit(FAILED if any(_having(verdict, found) for verdict in FAILURES) else 0)


def tables(found: Mapping[int, Outcomes]) -> str:
    """The counts of runs by verdict, and the full runs' figures, in Markdown."""
    lines = [f"| Of {len(found)} problems | Full runs | Stopped runs | In problems |", "|---|--:|--:|---|"]
    for verdict in Verdict:
        full, stopped = (
            sum(verdict in runs[name].verdicts for runs in found.values() if name in runs)
            for name in ("full", "stopped")
        )
        lines.append(f"| {verdict} | {full} | {stopped} | {', '.join(map(str, _having(verdict, found)))} |")
    lines += ["", "| Full runs | Median | Largest | In problem |", "|---|--:|--:|--:|"]
    figures = {number: outcomes["full"].figures for number, outcomes in found.items()}
    for name, label in SUMMARIZED.items():
        if values := {number: each[name] for number, each in figures.items() if not np.isnan(each.get(name, np.nan))}:
            worst = max(values, key=values.__getitem__)
            lines.append(f"| {label} | {np.median(list(values.values())):.3g} | {values[worst]:.3g} | {worst} |")
    return "\n".join(lines)


def _having(verdict: Verdict, found: Mapping[int, Outcomes]) -> list[int]:
    return [number for number, runs in found.items() if any(verdict in run.verdicts for run in runs.values())]


def _row(problem: Draw, outcomes: Outcomes) -> dict[str, Any]:
    market, investor = problem.document["market"], problem.document["investor"]
    findings = [(name, *finding) for name, outcome in outcomes.items() for finding in outcome.findings]
    row = {
        "number": problem.number,
        "limits": problem.limits,
        "strong": problem.is_strong,
        "first_field": problem.first_field,
        "assets": len(market["assets"]),
        "factors": len(market.get("factor_mean", ())),
        "risk_aversion": investor["risk_aversion"],
        "horizon": investor["horizon"],
        "moving_rate": "risk_free_loadings" in market,
        "relative_to": market.get("relative_to", {}).get("name", "none"),
        "spending": problem.spending,
        "verdicts": "; ".join(dict.fromkeys(verdict for _, verdict, _ in findings)),
        "reasons": "; ".join(f"{verdict} ({name} run: {reason})" for name, verdict, reason in findings),
    }
    for name, outcome in outcomes.items():
        for key, value in outcome.figures.items():
            row.setdefault(key if name == "full" or key in JUDGE_COLUMNS else f"{name}_{key}", value)
    return row


def _numbers(text: str) -> list[int]:
    numbers: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"(\d+)(?:-(\d+))?", part.strip())
        if not match or not (span := range(int(match[1]), int(match[2] or match[1]) + 1)):
            raise InputError(f"--only: {part!r} is neither a number nor a rising range. Write it like 3,17,40-50.")
        numbers.update(span)
    return sorted(numbers)


if __name__ == "__main__":
    typer.run(explained(run))
