import math
from copy import copy
from dataclasses import replace

import pytest

from scapi.diffusion.result import Value
from scapi.outputs.report.page import render_report
from scapi.outputs.text import interval
from tests.outputs.report.pages import HOSTILE, words


def test_the_page_has_the_results_own_numbers_and_a_chart_for_each_pair(solved_model):
    result, folder = solved_model
    html = (folder / "report.html").read_text(encoding="utf-8")
    text = words(html).replace("−", "-")
    assert "Value {} from {} to {}".format(*interval(*vars(result.value).values())) in text
    assert "Not converged after 2 iterations" in text
    assert f"lift {result.policy()[0, 0]:.5g}" in text
    for action in ("lift", "=trim"):
        for other in ("height", "=tilt", "time"):
            assert f"{action} against {other}" in words(html, "diffusion_responses")
    assert f"holds in {result.audit.verdicts['holds']}," in words(html, "diffusion_audit")
    assert html.count("<img") == 6 + 4 + 2 + 2


def test_a_run_that_broke_down_is_reported_and_its_names_stay_text(solved_model):
    result, problem = solved_model[0], copy(solved_model[0].problem)
    vars(problem).update(name=HOSTILE[0], state_names=HOSTILE[:2], action_names=(HOSTILE[3], HOSTILE[5]))
    unknown, faults = Value(math.nan, -math.inf, math.inf), (f"Paths explode at {HOSTILE[1]} = 3.",)
    html = render_report(replace(result, problem=problem, iterates=(), value=unknown, faults=faults, audit=None))
    assert "<script" not in html
    assert '<img src="http' not in html
    for text in (
        "Value Unknown",
        "left out, because the policy's paths explode",
        faults[0],
        HOSTILE[0],
        HOSTILE[3],
        HOSTILE[5],
    ):
        assert text in words(html)
    assert "Convergence" not in words(html)


@pytest.mark.parametrize(
    ("ends", "shown"),
    [
        ((-8.0745, -8.2122, -7.9367), ("-8.07", "-8.22", "-7.93")),
        ((1234.5678, 1234.5601, 1234.5749), ("1,234.568", "1,234.560", "1,234.575")),
        ((-3.3333e-16, -3.3351e-16, -3.3312e-16), ("-3.3333e-16", "-3.3351e-16", "-3.3312e-16")),
        ((2.0, 2.0, 2.0), ("2.00000000",) * 3),
        ((0.0, 0.0, 0.0), ("0",) * 3),
    ],
)
def test_an_interval_in_any_unit_is_rounded_outward(ends, shown):
    assert interval(*ends) == shown
