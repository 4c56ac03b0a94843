"""The stage of a run that fits its trading rule, and values it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from scapi.loop.jobs import MeteredRunner, Runner
from scapi.loop.records import Observer, Parts
from scapi.portfolio.after_costs import TradingOutcome, Trial
from scapi.portfolio.result import Result
from scapi.portfolio.trading.fitting import MOST_TRIALS, fit_rule
from scapi.portfolio.trading.valuing import value_rules

VALUING_IN_TRIALS = 16  # about as much work


def with_trading(result: Result, runner: Runner, observers: Sequence[Observer], known: Sequence[Trial] = ()) -> Result:
    """The result of a problem with `trading:`, whose policy has its rule. known: the trials that a folder has."""
    assert result.problem.trading
    parts = Parts("trading", MOST_TRIALS + VALUING_IN_TRIALS, observers)
    runner = MeteredRunner(runner, [parts])

    def report(trial: Trial) -> None:
        parts.finish_one()
        for observer in observers:
            observer.on_trial(trial)

    rule, trials = fit_rule(result.policy, result.problem.trading, result.problem.solver.seed, runner, known, report)
    found = value_rules(result, (rule, replace(rule, tuning=None)) if rule.tuning else (rule,), runner)
    return replace(
        result, policy=replace(result.policy, trading=rule), trading=TradingOutcome(found[0], found[-1], trials)
    )
