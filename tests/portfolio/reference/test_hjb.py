import numpy as np
import pytest

from scapi import InputError, ScapiError, reference
from scapi.portfolio.reference import refinement
from tests.portfolio.reference.markets import BOX, mixed, points, rms, started_at, two_factor_problem
from tests.problems import one_asset_problem, random_problem
from tests.truth import OneFactorHJB, Riccati


@pytest.mark.parametrize(("risk_aversion", "horizon"), [(0.5, 10), (1, 10), (5, 30)])
def test_one_factor_in_a_box_matches_plain_differences(risk_aversion, horizon):
    problem = one_asset_problem(risk_aversion, horizon, **BOX)
    truth, exact, (t, z) = OneFactorHJB(problem), reference.hjb(problem), points(problem, 200, 4.0)
    assert rms(exact(t, z) - truth.weights(t, z)) < 1e-5
    assert exact.certainty_equivalent == pytest.approx(truth.certainty_equivalent, abs=2e-6)


UNCONSTRAINED = {
    "far start": lambda: started_at(random_problem(1, 3, 1, 5, 30), -40),
    "risk seeking": lambda: random_problem(1, 3, 2, 0.8, 5),
    "singular noise": lambda: two_factor_problem([[0.5, 0], [-0.4, 0.4]], [[1, 0], [0, 0]], [-0.15, 0], 3),
    "fast and slow": lambda: two_factor_problem([[0.05, 0], [0, 20]], [[0.1, 0], [0, 40]], [-0.04, 0.5], 30),
    "three factors": lambda: random_problem(1, 3, 3, 10, 30),
}


@pytest.mark.parametrize("name", UNCONSTRAINED)
def test_the_grid_matches_riccati_and_knows_its_error(name):
    problem = UNCONSTRAINED[name]()
    truth, exact = Riccati(problem), reference.hjb(problem)
    error = max(reference.Yardstick(problem, exact, 100).errors(truth.weights).values())
    assert error < 3e-5
    assert error / 2 < exact.error < 1e-4
    assert exact.certainty_equivalent == pytest.approx(truth.certainty_equivalent, rel=1e-4)


def test_factors_that_cycle_stay_stable():
    problem = two_factor_problem([[0.1, 2], [-2, 0.1]], [[0.2, 0], [0, 0.2]], [-0.06, 0.02], 30)
    t, z = points(problem)
    assert rms(reference.hjb(problem, 16, 300)(t, z) - Riccati(problem).weights(t, z)) < 0.02


def test_the_factors_units_and_mix_do_not_matter():
    problem = started_at(random_problem(3, 4, 2, 5, 10, {"lower": 0, "budget": {"max": 1}}), 3.0)
    (disguised, mix), (t, z) = mixed(problem), points(problem)
    plain, other = reference.hjb(problem, 31, 30), reference.hjb(disguised, 31, 30)
    assert other(t, z @ mix.T) == pytest.approx(plain(t, z), abs=1e-7)
    assert other.hedging_field(t, z @ mix.T) @ mix == pytest.approx(plain.hedging_field(t, z), abs=1e-7)


def test_fourth_order_in_time():
    problem = one_asset_problem(5, 10)  # φ is quadratic, so the differences in space are exact
    truth, (t, z) = Riccati(problem), points(problem)
    errors = [rms(reference.hjb(problem, 15, steps)(t, z) - truth.weights(t, z)) for steps in (25, 50, 100)]
    assert -np.diff(np.log2(errors)) == pytest.approx([4, 4], abs=0.4)


def test_about_third_order_in_space_across_kinks():
    problem = one_asset_problem(5, 10, **BOX)
    truth, (t, z) = OneFactorHJB(problem, 3201), points(problem, 400)
    coarse, fine = (
        rms(reference.hjb(problem, n, 150).hedging_field(t, z)[:, 0] / -4 - truth.value.ev(10 - t, z[:, 0], dy=1))
        for n in (30, 120)
    )
    assert np.log2(coarse / fine) / 2 > 2.7


def test_a_state_off_the_grid_is_refused_until_the_reach_grows():
    problem = one_asset_problem(3, 2)
    near = reference.hjb(problem)
    for ask in (near, near.log_value, near.hedging_field):
        with pytest.raises(InputError, match=r"off the reference's grid, 30 stationary.*reach"):
            ask(0.0, [[0.0], [30.0]])
    far = reference.hjb(problem, reach=31)(0.0, [[30.0]])
    assert far == pytest.approx(Riccati(problem).weights([0.0], [[30.0]]), rel=1e-5)


def test_a_missed_tolerance_warns_and_a_useless_grid_raises(monkeypatch):
    def allow_only(spacing, steps):
        ladder = refinement.LADDERS[1]._replace(
            spacing=spacing, steps=steps, most_values=2.25**2 * 25 / spacing * steps
        )
        monkeypatch.setattr(refinement, "LADDERS", (None, ladder))

    allow_only(0.2, 40)
    with pytest.warns(RuntimeWarning, match="leaves an error of about"):
        assert reference.hjb(one_asset_problem(5, 10, **BOX), tolerance=1e-12).error > 1e-12
    allow_only(3.0, 10)
    with pytest.raises(ScapiError, match="leaves an error of about"):
        reference.hjb(one_asset_problem(5, 30, sharpe=1.0, **BOX))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nodes": 3}, "nodes is 3.*at least 7"),
        ({"nodes": 20.5}, "whole number"),
        ({"nodes": (21, 21)}, "2 entries"),
        ({"nodes": 10**7, "steps": 100}, "over the limit"),
        ({"steps": 0}, "steps is 0"),
        ({"steps": 10**7}, "over the limit"),
        ({"tolerance": float("nan")}, "positive number"),
        ({"nodes": 21, "tolerance": 1e-3}, "one of them"),
        ({"reach": 1}, "reach is 1"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        reference.hjb(one_asset_problem(3, 2, **BOX), **options)
