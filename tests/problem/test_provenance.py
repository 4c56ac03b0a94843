"""The `provenance:` block."""

import pickle

import numpy as np
import pytest

import scapi
from scapi.problem import dump_problem
from scapi.problem.differences import differing_keys
from tests.portfolio.backtest.support import history, write_files
from tests.runs.support import SMALL, small_problem, write_problem


@pytest.fixture(scope="module")
def estimated(tmp_path_factory):
    changes = ["assumptions.predictability=0.5", "assumptions.expected_return.stocks=7%"]
    return scapi.load_problem(write_files(tmp_path_factory.mktemp("data")), changes)


def test_it_describes_the_history_and_the_assumptions(estimated):
    provenance, signal = estimated.provenance, history().states[:, 0]
    assert (provenance.last, provenance.periods) == ("1965-12", 191)  # the first month only gives the factor
    found = provenance.factors["signal"]
    assert (found.mean, found.spread) == pytest.approx((signal.mean(), signal.std()), abs=0.02)
    assert found.rank(np.median(signal)) == pytest.approx(0.5, abs=0.02)
    assert provenance.assumed == (
        "Expected returns: stocks 7%.",
        "The predictors count for 50% of their estimated effect.",
    )


def test_it_comes_back_from_a_dump_without_the_history(estimated, tmp_path):
    loaded = scapi.load_problem(write_problem(tmp_path, dump_problem(estimated)))
    assert dump_problem(loaded) == dump_problem(estimated)
    assert loaded.provenance.assumed == estimated.provenance.assumed
    assert (loaded.provenance.source, differing_keys(loaded, estimated)) == (None, [])


def test_the_history_is_not_sent_to_workers(estimated):
    assert estimated.provenance.source
    assert pickle.loads(pickle.dumps(estimated)).provenance.source is None


def test_a_market_that_was_typed_in_has_none():
    assert small_problem().provenance is None
    assert "provenance" not in dump_problem(small_problem())


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ("{form: 1950}", "Did you mean 'from'"),
        ("{periods: many}", "provenance.periods"),
        ("{factors: [dp]}", "expected an entry for each factor"),
        ("{factors: {dp: {mean: 0, spread: 1, percentiles: [0, 1]}}}", "21 percentiles"),
        (f"{{factors: {{dp: {{mean: 0, spread: 1, percentiles: {[*range(20), 2]}}}}}}}", "must run from the least"),
        (f"{{factors: {{dp: {{mean: 0, spread: -1, percentiles: {[*range(21)]}}}}}}}", "the spread is negative"),
        ("{warnings: [[a]]}", "provenance.warnings"),
    ],
)
def test_a_bad_block_is_refused(tmp_path, block, message):
    with pytest.raises(scapi.InputError, match=message):
        scapi.load_problem(write_problem(tmp_path, f"{SMALL}provenance: {block}\n"))
