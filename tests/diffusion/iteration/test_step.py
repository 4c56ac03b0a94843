"""Adjoint recovery from the neural first policy, on a market small enough for a test."""

import numpy as np

import scapi
from tests.problems import random_problem


def test_one_step_cuts_the_error_of_a_trained_network_threefold():
    problem = random_problem(0, assets=8, factors=0, risk_aversion=2, horizon=1.5, constraints={"lower": 0})
    budget = {"training_steps": 30, "anchors": 32, "knots": 2, "steps": 4, "certificate_paths": 256}
    model = scapi.Diffusion.from_portfolio(problem).with_settings(first_field="neural", iterations=1, **budget)
    t, wealth = (grid.ravel() for grid in np.meshgrid(np.linspace(0, 1.5, 7), np.geomspace(0.7, 1.6, 7)))
    exact = scapi.solve(problem).policy()
    network, recovered = (
        np.sqrt(np.mean((policy(t, wealth[:, None]) - exact) ** 2))
        for policy in (scapi.neural_policy(model), scapi.solve(model).policy)
    )
    assert 3 * recovered < network < 0.1
