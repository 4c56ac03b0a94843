"""The warm start's experiment, on a market small enough for a test."""

from itertools import islice

from experiments.warm_start import errors, long_only_merton


def test_one_step_cuts_the_error_of_a_trained_network_threefold():
    settings = {"training_steps": 30, "anchors": 32, "knots": 2, "steps": 4, "certificate_paths": 256}
    network, recovered = (error for _, error, _ in islice(errors(long_only_merton(assets=8), **settings), 2))
    assert 3 * recovered < network < 0.1
