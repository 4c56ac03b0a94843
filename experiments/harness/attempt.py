"""Solve one trial and measure it."""

import time
from collections.abc import Iterable
from typing import Any

import scapi
from experiments.declaring import Curve, Findings
from experiments.harness.trials import Outcome, Trial
from scapi.engines import require_possible
from scapi.loop.records import Observer
from scapi.outputs.folders.run import Extras
from scapi.problem.settings import Recipe
from scapi.runs.solving import run_on
from scapi.workers.placement import Workers


def attempt(trial: Trial, workers: Workers | None, *observers: Observer) -> Outcome:
    """Whatever goes wrong is this trial's failure alone. Only a trial that solves needs workers."""
    began, arm = time.perf_counter(), trial.arm
    try:
        subject: Any = arm.build(trial.seed or 0)
        if arm.solves:
            assert workers
            require_possible(subject, arm.action == "audit")
            subject = run_on(workers, subject, None, None, Extras(audit=arm.action == "audit"), *observers)
            require_whole(subject)
        measures, curves = _sorted(measure(subject) for measure in arm.measures)
    except Exception as error:
        reason = str(error) if isinstance(error, scapi.ScapiError) else f"{type(error).__name__}: {error}"
        return Outcome("failed", time.perf_counter() - began, error=reason)
    banks = subject.audit.banks if arm.action == "audit" else ()
    return Outcome("done", time.perf_counter() - began, measures, curves, subject.iterates if arm.solves else (), banks)


def require_whole(result: Any) -> None:
    """An arm need not converge, since many have a fixed budget. But one that broke down did not spend it."""
    if faults := getattr(result, "faults", ()):
        raise scapi.ScapiError(" ".join(faults))
    settings = result.problem.solver
    may_stop_early = result.status == "converged" and settings.stop == "plateau"
    if not may_stop_early and result.iterations < Recipe.of(settings).iterations:
        raise scapi.ScapiError(f"its paths overflowed in iterate {result.iterations + 1}.")


def _sorted(found: Iterable[Findings]) -> tuple[dict[str, float], dict[str, Curve]]:
    measures, curves = {}, {}
    for findings in found:
        for name, value in findings.items():
            if isinstance(value, Curve):
                curves[name] = Curve(list(map(float, value.x)), list(map(float, value.y)))
            else:
                measures[name] = float(value)
    return measures, curves
