import math
from dataclasses import replace

import numpy as np

from tests.charts.reading import VIEW_TAGS, View, panel, texts
from tests.runs.fixtures import solved_model  # noqa: F401


def test_a_result_shows_its_value_and_first_actions(solved_model):  # noqa: F811
    result, _ = solved_model
    assert f"value {result.value.estimate:.6g} ± " in repr(result)
    assert len(repr(result)) < 120
    view = View(result._repr_html_())
    assert view.tags <= VIEW_TAGS
    shown = [float(view.rows[name][0]) for name in result.problem.action_names]
    np.testing.assert_allclose(shown, result.policy()[0], rtol=1e-4)
    assert repr(replace(result, value=replace(result.value, estimate=math.nan))).endswith("value unknown)")


def test_its_figure_starts_each_action_where_the_policy_does(solved_model):  # noqa: F811
    result, _ = solved_model
    figure = result.plot()
    assert {*result.problem.action_names, "Convergence"} <= set(texts(figure))
    first = panel(figure, "Action 1").lines[0].get_xydata()[0]
    np.testing.assert_allclose(first, [0, result.policy()[0, 0]], atol=1e-6)
