"""The examples that a committee starts from."""

import pytest

import scapi


@pytest.mark.parametrize(("name", "spending"), [("pension", (0, 0)), ("endowment", (0.03, 0.05))])
def test_it_converges_to_a_balanced_portfolio_in_real_terms(name, spending):
    result = scapi.solve(scapi.load_problem(name))
    weights = result.policy.holdings()["weight"]
    assert (result.status, result.policy.relative_to) == ("converged", "inflation")
    assert 0.4 < weights["stocks"] < 0.7
    assert weights.sum() > 0.95
    assert spending[0] <= result.policy.spending()[0] <= spending[1]
    assert result.problem.provenance.factors["bill_rate"].percentiles[0] > 0  # so charts keep to rates that occurred
    assert 0.02 < result.certainty_equivalent.estimate < 0.05
