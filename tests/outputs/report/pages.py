"""Results to report on, and a reader for the page."""

import re
from dataclasses import replace
from html import unescape

import scapi
from scapi.numerics.fields.field import Field
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.policy import Policy
from scapi.portfolio.result import Certificate, Result
from tests.problems import random_market

HOSTILE = (
    "<script>document.title='run'</script>",
    '"><img src="http://127.0.0.1:9/x">',
    "_hidden",
    r"$x^2$ & $\bad{",
    "沪深300 صندوق",
    "{{ 7 * 7 }}",
    "=1+1\x1b[31m",
    "W" * 500,
)


def hostile_problem(**settings):
    market = random_market(1, len(HOSTILE), 2)
    arrays = {key: value for key, value in vars(market).items() if key != "stationary_covariance"}
    named = scapi.Market(**arrays | {"assets": HOSTILE, "factors": ["</figcaption><b>f</b>", r"_$\g$"]})
    limits = scapi.Constraints(lower=0, groups=[{"name": "<i>group</i>", "assets": HOSTILE[:3], "max": 0.1}])
    return scapi.Problem(named, scapi.Investor(4, 1), limits, settings, name="</title><script>alert(1)</script>")


def unsolved(problem, **changes):
    """The myopic policy, as a run leaves it that fails in its first iterate."""
    model, market = Dynamics.of(problem), problem.market
    policy = Policy(market.assets, market.factors, problem.start, model, Field.zero(model.horizon, model.factors))
    rates = Certificate(0.03, 0.029, 0.031, 0.001)
    return replace(Result(problem, policy, "not_converged", rates, rates, ()), **changes)


def words(html, section=None):
    """What a reader sees, with single spaces."""
    html = re.search(rf'<section id="{section}">.*?</section>' if section else "<body>.*", html, re.DOTALL)[0]
    return " ".join(unescape(re.sub(r"<[^>]*>", "", re.sub(r"</t[hd]>", " ", html))).split())
