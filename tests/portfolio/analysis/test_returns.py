import math
from importlib.resources import files

import pytest

import scapi
from scapi.portfolio.analysis.returns import implied_returns

EXAMPLES = sorted(path.name[:-5] for path in files("scapi.examples").iterdir() if path.name.endswith(".yaml"))


def implied(start=-4.3, **changes):
    """Stocks whose premium is 5% at the mean of a log dividend yield that is not centred."""
    keys = {
        "risk_free": 0.03,
        "assets": ["stocks", "bonds"],
        "excess_return": [0.05 + 0.027183 * 3.7, 0.01],
        "covariance": [[0.0225, 0], [0, 0.0036]],
        "loadings": [[0.027183], [0]],
        "mean_reversion": [[0.1]],
        "factor_mean": [-3.7],
        "factor_covariance": [[0.0225]],
        "cross_covariance": [[-0.02], [0]],
    }
    return implied_returns(scapi.Problem(scapi.Market(**keys | changes), scapi.Investor(5, 1, [start])))


def test_returns_are_total_and_compounded_once_a_year():
    index = {"name": "CPI", "growth": 0.057, "loadings": [0.01], "variance": 0.0004}
    found = implied(risk_free=0.104, risk_free_loadings=[0.02], relative_to=index)
    stocks_today = 0.018 + 0.05 - 0.6 * 0.027183
    assert found.assets[0][1:] == pytest.approx((math.exp(stocks_today) - 1, math.exp(0.08) - 1, 0.15))
    assert found.cash[1:] == pytest.approx((math.exp(0.018) - 1, math.exp(0.03) - 1, 0))
    assert found.relative_to[1:] == pytest.approx((math.exp(0.014) - 1, math.exp(0.02) - 1, 0.02))
    assert (found.relative_to.name, found.doubts) == ("CPI", {})


@pytest.mark.parametrize(
    ("changes", "kind", "words"),
    [
        ({"excess_return": [0.035, 0.01]}, "intercept", "stocks is expected to return -5.1% a year today and -3.5% in"),
        ({"excess_return": [math.log(1.035), 0.01]}, "intercept", "`assumptions:`"),
        ({"excess_return": [0.035, 0.01], "loadings": [[0.13], [0]]}, "intercept", "add -48.1%"),
        ({"excess_return": [0.035, 0.01], "loadings": [[0.013], [0]]}, "intercept", "3.50% looks like a premium"),
        ({"excess_return": [0.035, 0.01], "loadings": [[-0.027], [0]]}, "intercept", "add +10.0%"),
        (
            {"excess_return": [0.035, 0.01], "loadings": [[-0.03], [0]], "covariance": [[0.09, 0], [0, 0.01]]},
            "intercept",
            "add +11.1%",
        ),
        ({"excess_return": [5, 2]}, "percentages", "applies to 1 other asset"),
        ({"excess_return": [0.15, 0.5]}, "long run", "Sharpe ratio of 8.33"),
        ({"excess_return": [0.15, -0.04]}, "long run", "bonds is expected to return -1.0% a year, which"),
        ({"excess_return": [-0.01, -0.01], "loadings": [[0], [0]]}, "long run", "Check its sign"),
        ({"covariance": [[225, 0], [0, 36]]}, "volatility", "stocks has a volatility of 1500%"),
        ({"excess_return": [0.79, 0.01], "loadings": [[0.2], [0]], "start": 0.014}, "today", "investor.start: stocks"),
        ({"risk_free": 0.5}, "cash", "write 0.5% or 0.005"),
        ({"risk_free_loadings": [0.03]}, "cash", "where every factor is 0"),
        ({"relative_to": {"name": "CPI", "growth": 0.5}}, "L", "CPI is expected to grow 64.9%"),
    ],
)
def test_a_slip_is_named_once_with_its_figure_and_its_cause(changes, kind, words):
    doubts = implied(**changes).doubts
    assert list(doubts) == [kind]
    assert words in doubts[kind]


@pytest.mark.parametrize(
    "changes",
    [
        {"start": -6},  # stocks are expected to lose to cash today
        {"excess_return": [0.15, -0.005]},  # an asset that is held as insurance
        {"excess_return": [0.02, 0.01], "loadings": [[-0.01], [0]]},  # a round intercept that is meant as one
        {"excess_return": [0, 0.01], "loadings": [[-0.03], [0]]},  # the factor is the premium
        {"risk_free": -0.0075},
    ],
)
def test_what_is_unusual_but_believable_is_left_alone(changes):
    assert not implied(**changes).doubts


@pytest.mark.parametrize("name", EXAMPLES)
def test_no_packaged_example_is_doubted(name):
    assert not implied_returns(scapi.load_problem(name)).doubts


def test_a_doubt_does_not_blame_a_block_that_the_file_may_lack():
    block = {"cash": "3%", "expected_return": {"bonds": "40%"}, "volatility": {"bonds": "5%"}}
    doubt = implied_returns(scapi.Problem(None, scapi.Investor(5, 1), assumptions=block)).doubts["long run"]
    assert doubt.startswith("bonds is expected to return 40.0% a year")
    assert "`assumptions:`" in doubt
