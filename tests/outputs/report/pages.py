"""Results to report on, and a reader for the page."""

import re
from dataclasses import replace
from html import unescape

import numpy as np

import scapi
from scapi.numerics.fields.field import Field
from scapi.portfolio.after_costs import AfterCosts, TradingOutcome, Trial
from scapi.portfolio.assessment import Appraisal, Assessment, EstimationRisk, Interval, PredictabilityTable
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.policy import Policy
from scapi.portfolio.result import Certificate, Result
from scapi.portfolio.trading_rule import TradingRule, Tuning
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


def near(rate):
    return Interval(rate, rate - 1e-4, rate + 1e-4)


def appraisal(name, rate, horizon, **changes):
    years = np.linspace(0, horizon, 21)
    wealth = np.array([0.81, 1.22, 1.63, 2.24, 3.45]) ** (years / horizon)[:, None]
    figures = (0.04, 0.0512, 0.1034, 0.214, 0.386, 0.3286, 0.177)
    return replace(
        Appraisal(name, near(rate), near(0.03 - rate), *figures, years, wealth, {}, (), 8192, 120), **changes
    )


def assessed(result, names=("60/40", "all in"), **changes):
    """The result with made-up figures in every part of an assessment. The second of the policies breaks a limit."""
    assets, horizon = result.policy.assets, result.policy.horizon
    breach = (f"{assets[0]} reaches 100%, over its maximum of 60%.",)
    own = appraisal(names[0], 0.0263, horizon), appraisal(names[1], 0.032, horizon, breaches=breach)
    rates = np.array([[10, 22, 30], [16, 24, 28], [20, 21, 22], [18, 22, 26.3], [21, 25, 32]]) / 1000
    table = PredictabilityTable(
        (0.0, 0.5, 1.0),
        ("solved", "solved at ½", "solved at 0", *names),
        *(tuple(tuple(map(near, row)) for row in each.tolist()) for each in (rates, rates[:3].max(axis=0) - rates)),
        (False, False, False, False, True),
    )
    draws = np.linspace(0, 1, 21)[:, None] * np.ones(len(assets)) * 0.8 / len(assets)
    estimation = EstimationRisk(24, assets, draws, np.full(21, 0.012), 0.018, 0.002)
    whole = Assessment((appraisal("solved", 0.03, horizon), *own), near(0.01), table, estimation)
    return replace(result, assessment=replace(whole, **changes))


def with_costs(result, **changes):
    """The result of a problem with `trading:`, with a made-up fit. changes: to the rule's figures."""
    best = Tuning(0.5, 0.25)
    trials = Trial(1, best._replace(payback=9.0), np.inf), Trial(2, best, 0.0021), Trial(3, Tuning(1.0, 2.0), 0.003)
    rule = replace(AfterCosts(near(0.0277), near(0.0023), 0.0011, 0.55), **changes)
    outcome = TradingOutcome(rule, AfterCosts(near(0.0251), near(0.0049), 0.0047, 2.35), trials)
    policy = replace(result.policy, trading=TradingRule(result.policy.model, result.problem.trading, best))
    return replace(result, policy=policy, trading=outcome)


def summary_words(html):
    """What a reader sees before the technical part."""
    return words(html).split("The technical part")[0]


def words(html, section=None):
    """What a reader sees, with single spaces."""
    html = re.search(rf'<section id="{section}">.*?</section>' if section else "<body>.*", html, re.DOTALL)[0]
    return " ".join(unescape(re.sub(r"<[^>]*>", "", re.sub(r"</t[hd]>", " ", html))).split())
