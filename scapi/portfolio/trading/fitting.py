"""The search for a rule's tuning: each trial is one job on the same paths, so the loss is a smooth function of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from scapi.arrays import Array
from scapi.loop.jobs import Runner
from scapi.portfolio.after_costs import Trial
from scapi.portfolio.policy import Policy
from scapi.portfolio.trading.paths import Trading
from scapi.portfolio.trading.valuing import loss_rates
from scapi.portfolio.trading_rule import TradingRule, Tuning
from scapi.problem.trading import TradingTerms

TRIAL_WORK, PATHS = 0.7, (32, 1024)  # about the seconds of one core, and the fewest and most paths
MOST_TRIALS, MOST_FROM_EARLIER = 48, 16
SCAN_RATIO = 3.0
# The search sees a tuning's numbers, or their logarithms, in units that matter about equally.
BY_LOG, UNITS = np.array([True, True, False, False, True, True]), np.array([1.0, 1.5, 0.5, 1.5, 1.5, 1.0])
FIRST_RADIUS, LAST_RADIUS = 0.5, 0.1
RUINOUS = 1e4  # basis points: what the search is told of a tuning that ruined a path


def fit_rule(
    policy: Policy,
    terms: TradingTerms,
    seed: int,
    runner: Runner,
    known: Sequence[Trial] = (),
    on_trial: Callable[[Trial], None] = lambda trial: None,
    earlier: Tuning | None = None,
) -> tuple[TradingRule, tuple[Trial, ...]]:
    """The best rule that was tried, and all the trials.

    known: trials of this same search, which are not run again. earlier: a like problem's tuning, to refine.
    """
    rule = TradingRule(policy.model, terms)
    if terms.is_free:
        return rule, ()
    # From stale holdings, since the first trade is the one that a user makes.
    job = Trading(policy, (rule,), 2, seed, is_stale=True).within(TRIAL_WORK, PATHS)
    saved, trials = {trial.tuning: trial.loss for trial in known}, dict[Tuning, Trial]()

    def loss_of(tuning: Tuning) -> float:
        if tuning not in trials:
            if (loss := saved.get(tuning)) is None:
                losses = replace(job, rules=(replace(rule, tuning=tuning),)).sums(runner)[0]
                loss = loss_rates(policy, losses)[0].value
            trials[tuning] = Trial(len(trials) + 1, tuning, loss if math.isfinite(loss) else math.inf)
            on_trial(trials[tuning])
        return min(1e4 * trials[tuning].loss, RUINOUS)

    low, high = _ranges(policy, terms)
    first = np.clip(_coordinates(earlier or _scanned(loss_of, policy, terms)), low, high)
    free = low < high
    minimize(
        lambda moved: loss_of(_tuning(np.where(free, first + np.eye(len(free))[:, free] @ moved, first))),
        np.zeros(free.sum()),
        method="COBYQA",
        bounds=np.column_stack([low - first, high - first])[free],
        options={
            "maxfev": MOST_FROM_EARLIER if earlier else MOST_TRIALS - len(trials),
            "initial_tr_radius": FIRST_RADIUS,
            "final_tr_radius": LAST_RADIUS,
        },
    )
    best = min(trials.values(), key=lambda trial: trial.loss)
    return replace(rule, tuning=best.tuning), tuple(trials.values())


def _scanned(loss_of: Callable[[Tuning], float], policy: Policy, terms: TradingTerms) -> Tuning:
    """A start for the search: τ is tripled, or cut to a third, for as long as that helps."""
    low, high = _ranges(policy, terms)

    def tuning(payback: float) -> Tuning:
        return _tuning(np.clip(_coordinates(Tuning(payback, payback, 0.5, 1.3, 0.6)), low, high))

    payback = min(1.0, policy.horizon / 2)
    ratio = SCAN_RATIO if loss_of(tuning(payback * SCAN_RATIO)) < loss_of(tuning(payback)) else 1 / SCAN_RATIO
    while loss_of(tuning(payback * ratio)) < loss_of(tuning(payback)):
        payback *= ratio
    return tuning(payback)


def _ranges(policy: Policy, terms: TradingTerms) -> tuple[Array, Array]:
    """The ends of each coordinate. They meet where it would change nothing."""
    model, shortest, longest = policy.model, 0.02 / terms.per_year, 4 * policy.horizon + 1 / terms.per_year
    low, high = (
        Tuning(shortest, shortest, 0, 0, 0.01, 0.2),
        Tuning(longest, longest, 1.2, 3, 10, longest * terms.per_year),
    )
    matters = [
        True,
        model.factors > 0,
        model.assets > 1,
        np.ptp(terms.cost) > 0,
        not model.limits.equalities_only,
        True,
    ]
    free, idle = np.array(matters, bool), _coordinates(Tuning(1.0, 1.0))
    return np.where(free, _coordinates(low), idle), np.where(free, _coordinates(high), idle)


def _coordinates(tuning: Tuning) -> Array:
    return np.where(BY_LOG, np.log(np.where(BY_LOG, tuning, 1)), tuning) / UNITS


def _tuning(coordinates: Array) -> Tuning:
    """Rounded, so that a trial is known again on a machine that rounds the search otherwise."""
    exact = np.round(coordinates, 6) * UNITS
    return Tuning(*(float(f"{each:.5g}") for each in np.where(BY_LOG, np.exp(exact), exact)))
