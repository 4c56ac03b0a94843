"""Input that is legal and probably in the wrong unit is warned of."""

import json

from tests.runs.support import MERTON, run_scapi, write_problem


def test_returns_that_look_like_percentages(tmp_path):
    plain, large = (
        run_scapi(tmp_path, "run", write_problem(tmp_path, text), "--no-tracking")
        for text in (MERTON, MERTON.replace("[0.04, 0.01]", "[4, 1]"))
    )
    assert (plain.returncode, large.returncode) == (0, 0)
    assert "warning" not in plain.stderr
    assert "warning: market.excess_return: stocks is expected to earn 400% a year" in large.stderr


def test_a_state_far_from_the_anchors(tmp_path, solved):
    near, far = (run_scapi(tmp_path, "weights", solved[1], "--state", f"dp={dp}", "--format", "json") for dp in (2, 30))
    assert not near.stderr
    assert "warning: --state dp=30 is 38 standard deviations" in far.stderr
    assert json.loads(far.stdout)["cash"] == {"weight": 0, "myopic": 0, "hedging": 0}
