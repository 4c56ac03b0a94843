"""What `scapi run` prints when a Diffusion's run ends."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from scapi.cli.outcome import error_text, print_pairs, status_line, verdict_counts
from scapi.cli.tables import actions_table, describe_state
from scapi.runs.report.numbers import interval
from scapi.runs.text import printable

if TYPE_CHECKING:
    from scapi.diffusions.records import DiffusionResult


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
