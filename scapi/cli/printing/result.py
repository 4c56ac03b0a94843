"""What `scapi run` prints when it ends.

What `scapi run` prints when a Diffusion's run ends.
"""

from __future__ import annotations

import math
import os
import shlex
import shutil
import sys
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from scapi.cli.printing.tables import Holdings, actions_table, describe_state
from scapi.outputs.folders import files
from scapi.outputs.text import interval, printable
from scapi.outputs.tracking.store import Store
from scapi.outputs.tracking.trackers import StudyTracker, Tracker
from scapi.portfolio.findings import Audit
from scapi.portfolio.result import Result
from scapi.problem.messages import counted

if TYPE_CHECKING:
    from scapi.diffusion.result import DiffusionResult


BASIS_POINTS = 1e4
NO_BOUND = "there is no bound: a few paths carry all the weight, and the loss may be infinite"
FIRST_FIELDS = {"riccati": "the Riccati solution", "grid": "the HJB solution on a coarse grid"}


def print_result(result: Result) -> None:
    policy, ours, myopic = result.policy, result.certainty_equivalent, result.myopic
    print(f"\nHold today{describe_state(policy.factors, policy.start)}:\n")
    print(Holdings.of(policy).largest().table())
    print(f"\n{status_line(result)}")
    if start := FIRST_FIELDS.get(result.first_field):
        print(f"Started from {start} (solver.first_field: auto).")
    if result.fell_back:
        print("The last iterate was not the best. This is the best policy that the run knew.")
    lines = {"Certainty equivalent": "unknown", "Distance from optimum": NO_BOUND, "Myopic policy": NO_BOUND}
    if math.isfinite(ours.estimate):
        floor = f"at least {ours.lower:.4%}" if math.isfinite(ours.lower) else "a rough estimate"
        lines["Certainty equivalent"] = f"{ours.estimate:.4%} a year ({floor})"
    if math.isfinite(ours.gap):
        lines["Distance from optimum"] = f"at most {_rounded_up(ours.gap)} bp a year"
    if math.isfinite(myopic.gap):
        loss = BASIS_POINTS * (ours.estimate - myopic.estimate)
        lines["Myopic policy"] = f"would lose about {loss:z.2f} bp a year (at most {_rounded_up(myopic.gap)})"
        if not math.isfinite(loss):
            lines["Myopic policy"] = f"would lose at most {_rounded_up(myopic.gap)} bp a year"
    print_pairs(lines | ({"Error in the weights": _weight_error(result)} if result.weight_error else {}))
    print("Each bound holds at 99.9% within the model; errors in its parameters are extra.\n")
    if result.audit:
        _print_audit(result.audit)


def print_verdicts(audits: dict[str, Any]) -> None:
    for name, audit in audits.items():
        if audit:
            title, noun = ("κ audit", "bank") if isinstance(audit, Audit) else ("Audit", "check")
            print(f"{title} of {printable(name)}: {verdict_counts(audit.verdicts, noun)}")
    print()


def _print_audit(audit: Audit) -> None:
    largest, checks = audit.largest, audit.checks
    lines = {"κ audit": verdict_counts(audit.verdicts, "bank")}
    if math.isfinite(largest["kappa_occ"]):
        lines["Largest κ_occ"] = (
            f"{largest['kappa_occ']:.4f} (upper end {largest['kappa_occ_upper']:.4f}), against {audit.threshold:g}"
        )
    if "corrected_slope" in checks:
        lines["Finite differences"] = (
            f"slope {checks['open_loop_slope']:.3f} for the open-loop adjoint, "
            f"{checks['corrected_slope']:.3f} with its defect added"
        )
    if "decay_slope" in checks:
        lines["Joint decay"] = f"the defect falls as the HJB residual to the power {checks['decay_slope']:.2f}"
    lines["Value bound"] = f"missed in {counted(int(checks['value_bound_misses']), 'bank')}"
    lines["Causes of the error"] = (
        ", ".join(f"{cause} {error:.1e}" for cause, error in audit.errors.by_cause().items() if error)
        or "none detected"
    )
    print_pairs(lines)
    print(f"{audit.errors.advice}\n")


def verdict_counts(counts: Mapping[Any, int], noun: str) -> str:
    return f"holds in {counts['holds']} of {counted(sum(counts.values()), noun)}, " + (
        f"fails in {counts['fails']}, undecided in {counts['undecided']}"
    )


def print_places(folder: Path, run: Path, tracker: Tracker | StudyTracker | None, model: str | None) -> None:
    """run: the folder itself, or one of a study's runs. model: where a Diffusion's functions are."""
    scapi, functions = _own_command(), ["--model", model] if model else []
    pictures = {"Report": run / files.REPORT, "Audit": run / files.AUDIT_TABLE, "Figure": folder / "comparison.png"}
    places = {
        "Saved in": str(folder),
        **{label: str(path) for label, path in pictures.items() if path.exists()},
        "Other times and states": f"{scapi} weights {shlex.join([str(run), *functions])}",
    }
    if tracker and tracker.page:
        places |= mlflow_place(tracker.store, tracker.page)
    print_pairs(places)


def mlflow_place(store: Store, page: str) -> dict[str, str]:
    return {"Open the MLflow UI": f"{str(store).rstrip('/')}/{page}" if store.is_server else f"{_own_command()} ui"}


def status_line(result: Any) -> str:
    if not result.iterates:
        return "Solved without iterating." if result.status == "converged" else "Not converged."
    verdict = "Converged in" if result.status == "converged" else "NOT CONVERGED after"
    return f"{verdict} {counted(result.iterations, 'iteration')} ({result.seconds:.1f} s)."


def error_text(error: float, tolerance: float, unit: str) -> str:
    """An estimated error as a percentage of its unit, and whether it is over the tolerance."""
    percent = np.format_float_positional(100 * error, 2, fractional=False, trim="-")
    text = f"about {percent}% of {unit} (an estimate)"
    return f"{text}, over the tolerance of {100 * tolerance:g}%" if error > tolerance else text


def _weight_error(result: Result) -> str:
    if not math.isfinite(result.weight_error):
        return "unknown"
    text = error_text(result.weight_error, result.tolerance, "wealth")
    could_be_pursued = result.weight_error > result.tolerance and not result.problem.solver.tolerance
    return f"{text}. Set solver.tolerance to have it pursued" if could_be_pursued else text


def _rounded_up(rate: float) -> str:
    """In basis points. A bound that is rounded down is no longer a bound."""
    points = BASIS_POINTS * rate
    digits = 3 if points < 1 else 2
    return f"{math.ceil(points * 10**digits) / 10**digits:.{digits}f}"


def print_pairs(pairs: dict[str, str]) -> None:
    for label, text in pairs.items():
        print(f"{label + ':':<24}{printable(text)}")


def _own_command() -> str:
    """How the user's shell reaches this scapi. After `make demo`, its environment is not on the PATH."""
    script = Path(sysconfig.get_path("scripts"), "scapi")
    if not script.exists():
        return f"{shlex.quote(sys.executable)} -m scapi"
    found = shutil.which("scapi")
    if found and script.samefile(found):
        return "scapi"
    nearby = os.path.relpath(script)
    return shlex.quote(nearby if script.is_relative_to(Path.cwd()) and os.sep in nearby else str(script))


def print_model_result(result: DiffusionResult) -> None:
    problem, value = result.problem, result.value
    print(f"\nDo now{describe_state(problem.state_names, problem.start)}:\n")
    print(actions_table(dict(zip(problem.action_names, result.policy()[0], strict=True))))
    print(f"\n{status_line(result)}")
    for fault in result.faults:
        print_pairs({"Fault": fault})
    print_pairs({"Error in the actions": _action_error(result)})
    if math.isfinite(value.estimate):
        print_pairs({"Value": "{} (from {} to {})".format(*interval(value.estimate, value.lower, value.upper))})
        print("Each end holds at 99.9% within the model. It is this policy's value, and no bound on the optimum.\n")
    else:
        print_pairs({"Value": "unknown, as some paths have no finite reward"})
        print()
    if audit := result.audit:
        print_pairs({"Audit of the adjoints": verdict_counts(audit.verdicts, "check")})
        width = max(map(len, audit.checks), default=0)
        for name, found in audit.checks.items():
            print(f"  {printable(name):<{width}}  {found:.3g}")
        print()


def _action_error(result: DiffusionResult) -> str:
    if not math.isfinite(result.action_error):
        return "unknown, and it may be far over the tolerance"
    return error_text(max(result.action_error, 1e-8), result.tolerance, "their size")
