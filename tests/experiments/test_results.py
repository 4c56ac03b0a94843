import math

import numpy as np
import pytest
from scipy import stats

from experiments.declaring import Arm, Contrast, Study
from experiments.harness.results import Interval, Results
from experiments.harness.tables import markdown
from experiments.harness.trials import Outcome, Trial


def results_of(**values):
    """By arm, the values by seed. None is a failure."""
    arms = {name: Arm(name, "one-factor", ()) for name in values}
    trials = [
        (Trial(arms[name], seed), Outcome("failed", 0, error="why") if x is None else Outcome("done", 0, {"x": x}))
        for name, by_seed in values.items()
        for seed, x in by_seed.items()
    ]
    return Results(Study("", 4, list(arms.values()), ["x"], [Contrast("a", "b", ("x",))], []), trials)


def test_an_interval_covers_the_mean_95_times_in_100():
    samples = np.random.default_rng(0).normal(2, 1, (1000, 3)).tolist()
    assert np.mean([each.lower < 2 < each.upper for each in map(Interval.of, samples)]) == pytest.approx(0.95, abs=0.02)


def test_a_ratio_pairs_the_seeds_that_both_arms_finished():
    results = results_of(a={1: 1.0, 2: 9.0, 3: 50.0, 4: 7.0}, b={4: None, 3: 100.0, 2: 20.0, 1: 2.1})
    ends = stats.ttest_rel(np.log([1, 9, 50]), np.log([2.1, 20, 100])).confidence_interval()
    ratio = results.ratio("a", "b", "x")
    assert ratio.interval[1:] == pytest.approx((*np.exp(ends), 3))
    assert ratio.wins == 3
    assert "| b (1 failed) |" in markdown(results)


def test_an_exact_baseline_pairs_with_every_seed():
    assert results_of(a={1: 1.0, 2: 4.0}, b={None: 4.0}).ratio("a", "b", "x").interval.mean == pytest.approx(0.5)


def test_one_seed_has_no_interval_and_a_failed_arm_no_number():
    results = results_of(a={1: 0.5}, b={1: None})
    assert math.isnan(results.interval("a", "x").upper)
    assert "| a | 0.500 |  |\n| b (1 failed) |  |  |" in markdown(results)
