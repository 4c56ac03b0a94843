"""The estimator against autograd, finite differences and the Riccati equations."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from scapi.numerics.arithmetic import richardson
from scapi.numerics.fields.features import Features
from scapi.numerics.fields.field import Field
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths import estimator
from scapi.portfolio.paths.feedback import Feedback
from scapi.portfolio.paths.numba_paths import NumbaBackend
from scapi.portfolio.paths.schedule import tabulate
from tests.exact_fields import exact_field
from tests.problems import random_problem
from tests.truth import Riccati

LONG_ONLY = {"lower": 0, "upper": 0.4, "budget": {"max": 1}}


def unguided_growth(model, times, start, noise, actions=None):
    """∫(r + uᵀμ − γuᵀΣu/2) along tilted paths of the myopic policy, or of given actions. Returns the actions too."""
    step, factors = times[1] - times[0], model.factors
    half = torch.tensor(expm(-model.mean_reversion * step / 2))
    linear, curvature = torch.tensor(model.linear), torch.tensor(model.curvature)
    x, growth, taken, last_tilt = start, 0, [], None
    for node in range(len(times)):
        seen = x.detach().numpy()
        held = actions[node] if actions else torch.tensor(model.greedy(seen, 0 * seen)[0])
        taken.append(held)
        rate = model.risk_free + (held * (linear[0] + x @ linear[1 : 1 + factors] - held @ curvature / 2)).sum(1)
        growth = growth + rate * step * (0.5 if node in (0, len(times) - 1) else 1)
        tilt = model.chi * held @ linear[1 + factors :].T
        if node:
            x = x + step / 2 * (tilt - last_tilt) @ half.T
        if node < len(times) - 1:
            push = torch.tensor(noise[:, node] @ model.volatility.T * np.sqrt(step))
            x, last_tilt = (x @ half.T + push + step * tilt) @ half.T, tilt
    return growth, taken


@pytest.mark.parametrize("constraints", [None, LONG_ONLY], ids=["free", "long-only"])
def test_the_adjoint_is_the_gradient_with_actions_held_fixed(constraints):
    model = Dynamics.of(random_problem(1, 6, 3, constraints=constraints))
    random, times = np.random.default_rng(0), np.linspace(0, model.horizon, 13)
    starts, noise = random.standard_normal((20, 3)), random.standard_normal((20, 12, 3), np.float32)
    sums = NumbaBackend(model).simulate(tabulate(model, Field.zero(model.horizon, 3), times), starts, noise)

    x = torch.tensor(starts, requires_grad=True)
    growth, actions = unguided_growth(model, times, x, noise)
    growth.sum().backward()
    np.testing.assert_allclose(sums.growth[:, 0], growth.detach(), rtol=2e-5, atol=2e-6)
    np.testing.assert_allclose(sums.adjoint[:, 0], x.grad, rtol=2e-5, atol=2e-6)

    for factor, nudge in enumerate(1e-4 * torch.eye(3, dtype=torch.float64)):
        up, down = (unguided_growth(model, times, x.detach() + sign * nudge, noise, actions)[0] for sign in (1, -1))
        np.testing.assert_allclose(sums.adjoint[:, 0, factor], (up - down) / 2e-4, rtol=2e-5, atol=2e-6)


def bent(field, size, seed=0):
    """The field plus the gradient of a few smooth ridges: a guide that is wrong, and not affine."""
    random = np.random.default_rng(seed)
    features = Features(0.7 * random.standard_normal((5, field.factors)), random.standard_normal(5))
    left = (1 - field.knots / field.horizon)[:, None, None]
    units = size * left * random.standard_normal((5, 1)) * features.slopes
    return Field(field.knots, field.horizon, features, np.concatenate([field.coefficients, units], axis=1))


def estimate(model, field, x, pairs, steps, power=None, **options):
    """At one anchor: the extrapolated target and the fine grid's sums."""
    times, random = np.linspace(0, model.horizon, steps + 1), np.random.default_rng(3)
    grids = estimator.simulate_coupled(NumbaBackend(model), field, times, np.tile(x, (pairs, 1)), random, **options)
    power = model.chi if power is None else power
    return richardson(*(estimator.adjoint_target(sums, 1, power)[0] for sums in grids)), grids[0]


@pytest.fixture(scope="module")
def free():
    problem = random_problem(2, 4, 2, risk_aversion=4, horizon=3)
    model = Dynamics.of(problem)
    return model, exact_field(model, Riccati(problem))


def test_at_the_optimum_the_target_is_the_finite_difference_of_the_value(free):
    """There the open-loop adjoint is ∇ log F, although the actions do move with the state."""
    model, field = free
    x = np.array([0.8, -1.2])

    def value(start):
        growth = estimate(model, field, start, 512, 48)[1].growth
        return np.log(np.mean(np.exp(model.chi * growth))) / model.chi

    differences = [(value(x + nudge) - value(x - nudge)) / 0.2 for nudge in 0.1 * np.eye(2)]
    np.testing.assert_allclose(estimate(model, field, x, 512, 48)[0], differences, atol=3e-5)
    assert np.abs(differences).min() > 1e-3


def test_the_guide_changes_the_noise_and_not_the_target(free):
    model, field = free
    x = np.array([0.5, 1.0])
    unguided, plain = estimate(model, Field.zero(model.horizon, 2), x, 60_000, 16)
    guided, helped = estimate(model, bent(field, 0.02), x, 60_000, 16, policy=Blend.myopic(model))
    np.testing.assert_allclose(guided, unguided, atol=6e-4)
    assert np.abs(guided - field.at_time(0, x)).max() > 2e-3  # the myopic policy's adjoint, not the guide's value
    assert helped.growth.std() < plain.growth.std() / 2


def test_the_control_variate_has_mean_zero_even_on_a_coarse_grid(free):
    model, field = free
    control = estimate(model, bent(field, 0.5), np.array([0.3, -0.4]), 200_000, 2)[1].control.mean(axis=1)
    assert np.all(np.abs(control.mean(axis=0)) < 4 * control.std(axis=0) / np.sqrt(len(control)))


def test_the_weights_are_even_and_the_noise_is_gone_at_the_optimum(free):
    model, field = free
    x = np.array([1.0, 1.0])
    (_, unguided), (_, guided) = (estimate(model, guide, x, 256, 32) for guide in (Field.zero(3.0, 2), field))
    wasted = [1 - estimator.effective_sample_share(sums, 1, model.chi) for sums in (guided, unguided)]
    assert wasted[0] < wasted[1] / 1000
    noise = [estimator.sampling_error(sums, 64, model.chi).std() for sums in (guided, unguided)]
    assert noise[0] < noise[1] / 100


def test_the_scheme_is_of_order_two_and_richardson_raises_it(free):
    model, field = free
    x, backend = np.array([[1.5, -1.0]]), NumbaBackend(model)

    def error(steps):
        """Along an affine field's paths a pair's mean does not depend on the noise, so none is needed."""
        schedule = tabulate(model, field, np.linspace(0, model.horizon, steps + 1))
        sums = backend.simulate(schedule, x, np.zeros((1, steps, 2), np.float32))
        return estimator.adjoint_target(sums, 1, 0.0) - field.at_time(0, x)

    errors = np.array([error(steps) for steps in (6, 12, 24)])
    plain, extrapolated = (np.linalg.norm(e, axis=(1, 2)) for e in (errors, richardson(errors[1:], errors[:-1])))
    np.testing.assert_allclose(np.log2(plain[:-1] / plain[1:]), 2, atol=0.2)
    assert np.log2(extrapolated[0] / extrapolated[1]) > 2.7
    assert extrapolated[1] < plain[2] / 10


def test_the_closed_loop_step_converges_quadratically(free):
    model, field = free
    x, times = np.array([1.0, -0.5]), np.r_[field.knots, model.horizon]
    states = np.random.default_rng(0).standard_normal((len(times), 16, 2))

    def error_after_a_step(share):
        wrong = Field(field.knots, field.horizon, field.features, (1 + share) * field.coefficients)
        target, _ = estimate(model, wrong, x, 1, 48, power=0.0, feedback=Feedback.measure(model, wrong, times, states))
        return np.linalg.norm(target - field.at_time(0, x))

    assert error_after_a_step(0.0) < 1e-6
    assert error_after_a_step(0.2) / error_after_a_step(0.1) == pytest.approx(4, rel=0.15)
