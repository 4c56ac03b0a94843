"""The adjoints of a linear policy that is not optimal, against their ordinary differential equations.

With z = [s, 1] and a = Kz, the open-loop adjoint is λ = −Lz, the second adjoint is −M, and the value is −zᵀΠz/2.
The three solve one Lyapunov equation, and differ in which of its two tangents see the feedback.
"""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from scapi.diffusion.iteration import first_policy
from tests.diffusion.models import LinearQuadratic
from tests.diffusion.solving import solved

MODEL = LinearQuadratic(0, states=2, actions=2, noises=2, horizon=0.5)
GAIN = np.array([[0.8, -0.6, 0.3], [0.5, 0.9, -0.4]])
TIME, STATES = 0.0, MODEL.start + np.array([[0, 0], [0.3, 0.2], [-0.2, 0.3]])
Z = np.column_stack([STATES, np.ones(len(STATES))])
TOLERANCE = 0.04


def lyapunov(left_gain, right_gain):
    """At TIME, and only the rows of the states."""
    (a, c), (b, d) = ((MODEL.az + MODEL.bz @ k, MODEL.cz + MODEL.dz @ k) for k in (left_gain, right_gain))
    cost = np.pad(MODEL.q, (0, 1)) + left_gain.T @ MODEL.r @ right_gain

    def change(_, flat):
        matrix = flat.reshape(3, 3)
        return (a.T @ matrix + matrix @ b + np.sum(c.mT @ matrix @ d, axis=0) + cost).ravel()

    path = solve_ivp(change, (TIME, MODEL.horizon), np.pad(MODEL.g, (0, 1)).ravel(), rtol=1e-9, atol=1e-12)
    return -path.y[:, -1].reshape(3, 3)[:2]


OPEN_LOOP, SECOND, VALUE = lyapunov(0 * GAIN, GAIN), lyapunov(0 * GAIN, 0 * GAIN)[:, :2], lyapunov(GAIN, GAIN)


def distance(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(np.broadcast_to(exact, np.shape(found)))


def sigma(actions):
    return np.einsum("nsz,pz->psn", MODEL.cz[:, :2], Z) + np.einsum("nsa,pa->psn", MODEL.d, actions)


def greedy(second, shifted):
    """The maximizer of the generalized Hamiltonian, which is quadratic here."""
    curvature = MODEL.r - np.sum(MODEL.d.mT @ second @ MODEL.d, axis=0)
    pull = Z @ OPEN_LOOP.T @ MODEL.b + np.einsum("nsa,psn->pa", MODEL.d, shifted + second @ sigma(0 * Z[:, :2]))
    return np.linalg.solve(curvature, pull.T).T


def shifted(actions, second=SECOND):
    return (OPEN_LOOP[:, :2] - second) @ sigma(actions)


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "control variate"])
def policy(request):
    """One of the paper's steps from the linear policy, which stands in for the warm start."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(first_policy, "train_network", lambda *_: lambda t, s: s @ GAIN[:, :2].T + GAIN[:, 2])
        recipe = {"recipe": "paper", "first_field": "neural", "evaluation": "once", "control_variate": request.param}
        return solved(MODEL.case().problem, **recipe, field="affine", anchors=256, paths=16, knots=2, steps=16).policy


def test_the_first_adjoint_is_the_open_loop_one_and_not_the_values_gradient(policy):
    assert distance(Z @ VALUE.T, Z @ OPEN_LOOP.T) > 4 * TOLERANCE
    assert distance(policy.adjoints(TIME, STATES).first, Z @ OPEN_LOOP.T) < TOLERANCE


def test_the_second_adjoint_is_neither_the_values_hessian_nor_the_slope_of_the_first(policy):
    assert min(distance(other[:, :2], SECOND) for other in (VALUE, OPEN_LOOP)) > 4 * TOLERANCE
    assert distance(policy.adjoints(TIME, STATES).second, SECOND) < TOLERANCE


def test_the_shifted_adjoint_is_z_less_p_sigma(policy):
    assert distance(policy.adjoints(TIME, STATES).shifted, shifted(policy(TIME, STATES))) < 3 * TOLERANCE


def test_the_step_needs_both_the_second_and_the_shifted_adjoint(policy):
    exact, hessian = greedy(SECOND, shifted(Z @ GAIN.T)), VALUE[:, :2]
    assert distance(greedy(SECOND, 0), exact) > 3 * TOLERANCE
    assert distance(greedy(hessian, shifted(Z @ GAIN.T, hessian)), exact) > 3 * TOLERANCE
    assert distance(policy(TIME, STATES), exact) < TOLERANCE
