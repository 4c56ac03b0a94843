"""The paper's recipe, and each of its parts on its own, against exact solutions."""

from functools import cache

import numpy as np
import pytest

import scapi
from scapi import reference, solve
from scapi.numerics.arithmetic import richardson
from scapi.numerics.fields.field import Field
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.iteration.gain import armijo_step, certified_gain
from scapi.portfolio.paths import estimator
from scapi.portfolio.paths.continuations import place_anchors
from scapi.portfolio.paths.numba_paths import NumbaBackend
from scapi.portfolio.paths.valuation import Rate
from scapi.problem.settings import AnchorMix, Sampling
from tests.problems import one_asset_problem, random_problem
from tests.truth import OneFactorHJB, Riccati

BOXED = one_asset_problem(4, 3, sharpe=0.3, speed=0.5, lower=0, upper=1).with_settings(certificate_paths=512)
FREE = random_problem(0, 4, 2, certificate_paths=512)
PAPER = {"recipe": "paper", "anchors": 256, "paths": 16, "steps": 12}
TIMES = np.repeat(np.linspace(0, 0.95, 10), 30)


@cache
def exact(problem):
    """Times, states, the optimal weights there, and the optimal rate."""
    truth, market = (OneFactorHJB if problem is BOXED else Riccati)(problem), problem.market
    states = np.random.default_rng(0).multivariate_normal(market.factor_mean, market.stationary_covariance, len(TIMES))
    times = problem.investor.horizon * TIMES
    return times, states, truth.weights(times, states), truth.certainty_equivalent


def error(result, problem=BOXED):
    times, states, weights, rate = exact(problem)
    assert result.certainty_equivalent.lower <= rate <= result.certainty_equivalent.upper
    return np.sqrt(np.mean((result.policy(times, states) - weights) ** 2))


@cache
def paper(problem=BOXED, **changes):
    return solve(problem, **PAPER | changes)


def test_the_papers_recipe_takes_half_steps_on_nine_even_knots():
    result = paper()
    assert result.status == "converged"
    assert error(result) < 1.5e-3
    np.testing.assert_allclose(result.policy.field.knots, np.arange(9) / 3)
    assert {(each.gain, each.anchors, each.features) for each in result.iterates} == {(0.5, 256, 12)}
    movements = [each.movement for each in result.iterates[:4]]
    assert np.diff(np.log2(movements)) == pytest.approx(-0.85, abs=0.2)


@pytest.mark.parametrize(
    "changes",
    [
        {"law": "physical", "paths": 128},
        {"law": "guided"},
        {"control_variate": True},
        {"scheme": "trapezoid"},
        {"field": "table"},
        {"field": "tanh"},
        {"warp": 0.6, "warp_coupling": 0.3},
        {"damping": "field"},
        {"gain": "armijo"},
        {"gain": "certificate"},
        {"gain": "halving"},
        {"output": "last"},
        {"output": "actions"},
        {"growth": 1.1},
        {"broad_share": 1 / 6},
        {"knot_spacing": "graded"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_each_part_can_be_changed_alone(changes, tmp_path):
    result = solve(BOXED, out=tmp_path / "run", **PAPER | changes)
    assert result.status == "converged"
    assert error(result) < 2.5e-3
    times, states, _, _ = exact(BOXED)
    weights = result.policy(times, states)
    assert not np.array_equal(weights, paper().policy(times, states))
    assert weights.min() >= 0
    assert weights.max() <= 1 + 1e-12
    np.testing.assert_array_equal(scapi.load_policy(tmp_path / "run")(times, states), weights)


@pytest.mark.parametrize("law", ["guided", "tilted", "physical"])
def test_every_law_has_the_same_value_and_adjoint(law):
    model, random = Dynamics.of(FREE), np.random.default_rng(0)
    myopic = reference.evaluate(FREE, solve(FREE, iterations=1).policy.myopic, nodes=15, steps=20)
    guide = solve(FREE, iterations=1).policy.field
    times, starts = np.linspace(0, model.horizon, 17), np.tile(model.start, (50_000, 1))
    options = {"policy": Blend.myopic(model), "sampling": Sampling(law, "euler", control_variate=False)}
    grids = estimator.simulate_coupled(NumbaBackend(model), guide, times, starts, random, **options)
    values = [np.log(np.mean(np.exp(model.chi * sums.growth))) for sums in grids]
    adjoints = [model.chi * estimator.adjoint_target(sums, 1, model.chi)[0] @ model.whitening for sums in grids]
    assert richardson(*values, 1) == pytest.approx(myopic.log_value(0.0)[0], abs=6e-3)
    np.testing.assert_allclose(richardson(*adjoints, 1), myopic.adjoint_field(0.0)[0], atol=6e-4)
    share = estimator.effective_sample_share(grids[0], 1, model.chi)
    assert {"guided": share > 0.999, "tilted": 0.9 < share < 0.999, "physical": share < 0.9}[law]


def test_eulers_error_is_of_first_order_and_richardson_removes_it():
    precise = {"scheme": "euler", "gain": 1, "tangent": "open", "growth": 1}
    plain = [error(solve(FREE, **precise, richardson=False, steps=steps), FREE) for steps in (16, 32, 64)]
    assert np.diff(np.log2(plain)) == pytest.approx(-1, abs=0.2)
    assert error(solve(FREE, **precise, steps=16), FREE) < plain[-1] / 2


def test_only_re_evaluation_reaches_the_fixed_point():
    first = reference.policy_iteration(BOXED, 1, operator="adjoint")[1]
    times, states, _, _ = exact(BOXED)
    once, pooled = paper(evaluation="once"), paper(evaluation="pooled", iterations=8)
    assert (once.status, once.iterations, pooled.status, pooled.iterations) == ("not_converged", 1, "not_converged", 8)
    misses = [np.sqrt(np.mean((each.policy(times, states) - first(times, states)) ** 2)) for each in (once, pooled)]
    assert misses[1] < misses[0] < 2.5e-3  # both estimate one exact step from the myopic policy
    assert error(pooled) > 4 * error(paper())


def test_action_damping_follows_the_exact_damped_iteration():
    exact_policy = reference.policy_iteration(BOXED, 2, 0.5, "adjoint")[2]
    times, states, _, _ = exact(BOXED)
    misses = {}
    for damping in "action", "field":
        result = solve(
            BOXED, damping=damping, gain=0.5, iterations=2, output="last", anchors=2048, features=24, steps=16
        )
        misses[damping] = np.sqrt(np.mean((result.policy(times, states) - exact_policy(times, states)) ** 2))
    assert misses["action"] < 3e-4 < misses["field"] / 2


def test_the_certificate_of_a_damped_policy_bounds_its_own_rate():
    result = paper(iterations=1, output="last", certificate_paths=8192)
    own, rates = reference.evaluate(BOXED, result.policy).certainty_equivalent, result.certainty_equivalent
    assert rates.lower <= own <= rates.lower + 1e-4
    assert 1e-4 < exact(BOXED)[3] - own <= rates.gap


def test_families_that_cannot_bend_enough_stay_off():
    affine, quadratic, tanh = (error(paper(field=family)) for family in ("affine", "quadratic", "fixed_tanh"))
    assert min(affine, quadratic) > 10 * tanh


def test_a_warp_defeats_the_affine_field_that_is_otherwise_exact():
    warped = {"warp": 0.6, "warp_coupling": 0.3, "growth": 1, "features": None}
    errors = {field: error(solve(FREE, **warped, field=field), FREE) for field in ("affine", "quadratic", "auto")}
    assert errors["affine"] > errors["quadratic"] > 5 * errors["auto"] > 50 * error(solve(FREE), FREE)


def test_clamping_gives_a_false_fixed_point():
    narrow = {"broad_share": 1, "broad_spread": 0.3, "growth": 1}
    clamped, extended = (solve(FREE, **narrow, outside=outside) for outside in ("clamp", "extrapolate"))
    assert clamped.status == "converged"
    assert error(clamped, FREE) > 100 * error(extended, FREE)


def test_budgets_can_grow_by_a_fixed_factor():
    result = paper(growth=2, iterations=3)
    assert [each.steps for each in result.iterates] == [12, 17, 24]
    assert result.iterates[2].path_steps > 5 * result.iterates[0].path_steps


def test_a_run_can_go_on_past_its_plateau():
    longer = paper(stop="iterations", iterations=paper().iterations + 3)
    assert (longer.status, longer.iterations) == ("converged", paper().iterations + 3)


def test_the_mix_of_anchors_comes_out_right_in_shards_of_two():
    model, random = Dynamics.of(BOXED), np.random.default_rng(0)
    broad = [place_anchors(model, 0.0, 2, random, AnchorMix(share=1 / 6), placed)[1] for placed in range(0, 120, 2)]
    assert np.sum(broad) == 20


def test_a_blend_keeps_few_terms_and_merges_equal_ones():
    fields = [Field.zero(1.0, 1) for _ in range(60)]
    for number, field in enumerate(fields):
        field.coefficients[:] = number
    blend = Blend.of(fields[0])
    for field in fields[1:]:
        blend = blend.toward(Blend.of(field), 0.5)
    assert len(blend.fields) < 20
    assert sum(blend.shares) == pytest.approx(1, abs=1e-15)
    assert blend.toward(blend, 0.3).shares == pytest.approx(blend.shares)


@pytest.mark.parametrize(("best", "expected"), [(1.0, 1.0), (0.4, 0.5), (0.01, 2**-6), (-0.5, 0.0)])
def test_armijo_halves_until_the_rate_rises(best, expected):
    assert armijo_step(lambda gain: Rate(-((gain - best) ** 2), 0, 0)).gain == expected


@pytest.mark.parametrize(("movement", "gradient_error", "gap"), [(1, 0, 0), (2, 0.6, 0.4), (1, 2, 0)])
def test_the_certified_gain_maximizes_the_bound(movement, gradient_error, gap):
    gains = np.linspace(0, 1, 1001)
    bound = gains * ((1 - gains / 2) * movement**2 - gradient_error * movement - gap)
    assert certified_gain(movement, gradient_error, gap) == pytest.approx(gains[bound.argmax()], abs=1e-3)


def test_the_certified_gain_is_cautious_where_the_defect_is_large():
    long = one_asset_problem(5, 20, lower=0, upper=1)
    gains = [
        solve(each, gain="certificate", iterations=1, certificate_paths=256).iterates[0].gain for each in (BOXED, long)
    ]
    assert 0.3 < gains[1] < 0.7 < gains[0] < 1


def test_the_true_error_is_logged_at_every_iterate(tmp_path):
    result = solve(BOXED, reference="auto", out=tmp_path / "run")
    first, last = result.iterates[0], result.iterates[-1]
    assert last.error_on_policy == pytest.approx(error(result), rel=0.6)
    assert first.error_on_policy > 20 * max(last.error_on_policy, last.error_broad, last.error_tail)
    assert solve(BOXED, reference="auto", out=tmp_path / "run", resume=True).iterates == result.iterates
    assert paper().iterates[0].error_on_policy is None


@pytest.mark.parametrize(
    ("problem", "settings", "words"),
    [
        (BOXED, {"reference": "riccati"}, "solver.reference: the riccati reference does not apply.*inequalities.*hjb"),
        (FREE, {"field": "table"}, "solver.field: a table spans one factor.* 2 factors"),
        (BOXED, {"law": "physical", "scheme": "trapezoid"}, "Set scheme to euler"),
        (BOXED, {"recipe": "paper", "tangent": "closed"}, "tangent is closed, which needs guided paths"),
        (BOXED, {"field": "quadratic", "features": 3}, "quadratic, which has no features"),
        (BOXED, {"gain": "armijio"}, "solver.gain.*halving, armijo or certificate"),
        (BOXED, {"gain": 2}, "solver.gain: must be at most 1"),
        (BOXED, {"growth": 0.5}, "solver.growth: must be at least 1"),
        (BOXED, {"law": "titled"}, "Did you mean 'tilted'"),
        (BOXED, {"richardson": "perhaps"}, "solver.richardson.*true or false"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_any_work(problem, settings, words, tmp_path):
    with pytest.raises(scapi.InputError, match=words):
        solve(problem, out=tmp_path / "run", **settings)
    assert not list(tmp_path.iterdir())
