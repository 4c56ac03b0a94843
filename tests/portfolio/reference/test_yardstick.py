import numpy as np
import pytest

from scapi import InputError, reference
from tests.portfolio.reference.markets import mixed, spread, started_at
from tests.problems import one_asset_problem, random_problem


def yardstick_of(problem, *options):
    return reference.Yardstick(problem, reference.solve(problem), *options)


def test_the_points_follow_their_laws():
    problem = started_at(one_asset_problem(3, 10, speed=0.2), 6.0)
    yardstick = yardstick_of(problem, 4000)
    t, (on_policy, broad, tail) = yardstick.t[:4000], yardstick.z.reshape(3, -1)
    shocks = (on_policy - 6 * np.exp(-0.2 * t))[1:] / np.sqrt(1 - np.exp(-0.4 * t[1:]))
    assert (t.mean(), shocks.mean(), shocks.std()) == pytest.approx((5, 0, 1), abs=0.05)
    assert (broad.mean(), broad.std()) == pytest.approx((0, 1.76), abs=0.07)  # 1.8, cut at 5
    assert tail.std() == pytest.approx(2.84, abs=0.07)  # 2.2, kept from 1.5 to 5


def test_the_tail_is_judged_by_each_factors_own_deviation():
    problem, _ = mixed(random_problem(0, 2, 3))
    farthest = np.abs((yardstick_of(problem).z[800:] - problem.market.factor_mean) / spread(problem)).max(axis=1)
    assert 1.5 <= farthest.min() < 1.6
    assert 4.9 < farthest.max() <= 5


def test_each_law_has_its_own_error_and_the_seed_fixes_the_points():
    problem = random_problem(0, 4, 2)
    yardstick, exact = yardstick_of(problem, 10), reference.solve(problem)
    offsets = np.outer(np.repeat([0.0, 2.0, 6.0], 10), [1, 0, 0, 0])
    assert yardstick.errors(lambda t, z: exact(t, z) + offsets) == pytest.approx(
        {"on_policy": 0, "broad": 1, "tail": 3}
    )
    assert np.array_equal(yardstick.z, yardstick_of(problem, 10).z)
    assert not np.array_equal(yardstick.z, yardstick_of(problem, 10, 1).z)


def test_without_factors_the_laws_coincide():
    problem = random_problem(0, 3, 0)
    errors = yardstick_of(problem).errors(lambda t, z: reference.merton(problem)(t, z) + 0.5)
    assert list(errors.values()) == pytest.approx([0.5] * 3)


def test_a_wrong_reference_or_policy_is_refused():
    problem = one_asset_problem(3, 2)
    exact = reference.solve(problem)
    with pytest.raises(InputError, match=r"another problem.*investor\.risk_aversion"):
        reference.Yardstick(one_asset_problem(4, 2), exact)
    with pytest.raises(InputError, match="reference is a str"):
        reference.Yardstick(problem, "auto")
    with pytest.raises(InputError, match="points is 0"):
        reference.Yardstick(problem, exact, 0)
    with pytest.raises(InputError, match="shape"):
        reference.Yardstick(problem.with_settings(seed=3), exact).errors(lambda t, _: t)
