"""Results in a market without factors, with assessments in closed form, so that each point of a frontier is known."""

import math
from dataclasses import replace

import numpy as np

import scapi
from scapi.portfolio.assessment import Appraisal, Assessment, Interval

CASH, PREMIA, VARIANCES = 0.02, np.array([0.04, 0.01]), np.array([0.04, 0.01])
MIX = {"60/40": {"stocks": 0.6, "bonds": 0.4}}


def merton(risk_aversion, policies=MIX, *, assets=("stocks", "bonds"), cash=CASH, upper=None, index=None, **settings):
    """Without a limit the investor holds 1/γ of each asset."""
    market = scapi.Market(cash, PREMIA, np.diag(VARIANCES), assets=list(assets), relative_to=index)
    limits = scapi.Constraints() if upper is None else scapi.Constraints(upper=upper)
    evaluation = {"policies": policies} if policies else None
    return scapi.Problem(market, scapi.Investor(risk_aversion, 10), limits, settings, evaluation=evaluation)


def moments(weights, cash=CASH):
    """The drift and variance of a constant mix."""
    return cash + float(np.dot(weights, PREMIA)), float(np.square(weights) @ VARIANCES)


def assessed(risk_aversion, policies=MIX, **changes):
    problem = merton(risk_aversion, policies, **changes)
    result = scapi.solve(merton(risk_aversion, None, **changes))  # with the block, it would simulate an assessment
    assets = problem.market.assets

    def appraisal(name, weights):
        held = [weights.get(asset, 0.0) for asset in assets]
        drift, variance = moments(held, problem.market.risk_free)
        rate = drift - risk_aversion * variance / 2
        loss = result.certainty_equivalent.estimate - rate
        return Appraisal(
            name=name,
            certainty_equivalent=Interval(rate, rate, rate),
            loss=Interval(loss, loss, loss),
            target=0.03,
            compound_return=math.expm1(drift - variance / 2),
            volatility=math.sqrt(variance),
            drawdown=0.1,
            bad_drawdown=0.2,
            shortfall=0.25,
            shortfall_size=0.1,
            years=np.zeros(1),
            wealth=np.ones((1, 5)),
            weights=dict(zip(assets, held, strict=True)),
            breaches=("It holds too much.",) if (held > problem.polyhedron.upper + 1e-9).any() else (),
        )

    everything = {"solved": dict(zip(assets, result.policy()[0].tolist(), strict=True))} | (policies or {})
    found = Assessment(tuple(appraisal(*item) for item in everything.items()))
    return replace(result, problem=problem, assessment=found)
