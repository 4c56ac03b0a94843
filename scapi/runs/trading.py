"""The stage of a run that fits its trading rule, and values it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from scapi.loop.jobs import MeteredRunner, Runner
from scapi.loop.records import Observer, Progress
from scapi.portfolio.after_costs import TradingOutcome, Trial
from scapi.portfolio.result import Result
from scapi.portfolio.trading.fitting import MOST_TRIALS, fit_rule
from scapi.portfolio.trading.valuing import value_rules

VALUING_IN_TRIALS = 16  # about as much work
FIRST_VALUATION = 0.85  # about its share of the valuing


def with_trading(result: Result, runner: Runner, observers: Sequence[Observer], known: Sequence[Trial] = ()) -> Result:
    """The result of a problem with `trading:`, whose policy has its rule. known: the trials that a folder has."""
    assert result.problem.trading
    stage, replayed = _StageProgress(observers, len(known)), {trial.tuning for trial in known}

    def report(trial: Trial) -> None:
        if trial.tuning not in replayed:
            stage.finish_trial()
        for observer in observers:
            observer.on_trial(trial)

    terms, seed = result.problem.trading, result.problem.solver.seed
    rule, trials = fit_rule(result.policy, terms, seed, MeteredRunner(runner, [stage]), known, report)
    stage.start_valuing()
    rules = (rule, replace(rule, tuning=None)) if rule.tuning else (rule,)
    found = value_rules(result, rules, MeteredRunner(runner, [stage]))
    return replace(
        result, policy=replace(result.policy, trading=rule), trading=TradingOutcome(found[0], found[-1], trials)
    )


class _StageProgress(Observer):
    """The share done of the work that this process has to do, in trials. Replayed ones say nothing of the pace."""

    def __init__(self, observers: Sequence[Observer], known: int) -> None:
        self._observers, self._is_valuing = observers, False
        self._done, self._trials, self._valued = 0, max(MOST_TRIALS - known, 0), 0.0

    def finish_trial(self) -> None:
        self._done += 1

    def start_valuing(self) -> None:
        self._trials, self._is_valuing = self._done, True

    def on_progress(self, progress: Progress) -> None:
        if self._is_valuing:  # its first job is most of its work, and the share falls back as the second starts
            self._valued = max(self._valued, FIRST_VALUATION * progress.share_done)
        done = self._done + VALUING_IN_TRIALS * self._valued
        for observer in self._observers:
            observer.on_progress(Progress("trading", done / (max(self._trials, self._done) + VALUING_IN_TRIALS)))
