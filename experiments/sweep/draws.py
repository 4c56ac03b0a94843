"""The random problems. Each is a function of the sweep's seed, its family and its own number alone.

A problem is built in stages, and each stage has a random stream named after it. A family is a list of stages in
`STAGES`. A new feature of the model is one more stage, which leaves the numbers of the other stages as they were.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from itertools import count
from typing import Any
from zlib import crc32

import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_continuous_lyapunov

from experiments.sweep.model import Model
from experiments.sweep.riccati import Riccati

COUNT = 240
LIMITS = ("none", "budget", "box", "long only", "one-sided", "groups", "linear")
SPENDING = ("no bequest", "none", "small bequest", "fixed", "large bequest")
DAY = 1 / 365
FINITE_BEYOND = 1.25  # times the horizon, so that no value is on the edge of being infinite


class Family(StrEnum):
    BASIC = "basic"  # constant cash, and wealth at the horizon
    INVESTORS = "investors"  # a moving rate, an L and spending, in any combination


@dataclass(frozen=True)
class Draw:
    """One problem of a sweep. The cycles of 7, 3 and 2 numbers give every combination of its kinds in 42 problems."""

    number: int
    document: dict[str, Any]  # the problem file
    family: Family = Family.BASIC

    @property
    def limits(self) -> str:
        return LIMITS[self.number % len(LIMITS)]

    @property
    def is_strong(self) -> bool:
        """Whether hedging is strong and lasts for decades."""
        return self.number % 3 == 0

    @property
    def first_field(self) -> str:
        return ("auto", "myopic")[self.number % 2]

    @property
    def spending(self) -> str:
        return SPENDING[self.number % len(SPENDING)] if self.family == Family.INVESTORS else "none"


def draw(seed: int, number: int, family: Family = Family.BASIC) -> Draw:
    """A problem whose value is finite. One that might not be is redrawn, as the same kind of problem."""
    attempts = (_attempt(Draw(number, {}, family), seed, attempt) for attempt in count())
    return next(each for each in attempts if _has_distinct_factors(each) and _is_finite(Model(each.document)))


def _attempt(problem: Draw, seed: int, attempt: int) -> Draw:
    prefix = "" if problem.family == Family.BASIC else f"{problem.family} "
    for name, stage in STAGES[problem.family].items():
        stage(problem, np.random.default_rng([seed, problem.number, attempt, crc32((prefix + name).encode())]))
    return problem


def _has_distinct_factors(problem: Draw) -> bool:
    """Whether no factor nearly repeats others, as it does if it shares both their shock and their speed."""
    return problem.family == Family.BASIC or bool(np.all(np.linalg.eigvalsh(Model(problem.document).stationary) > 0.01))


def _is_finite(model: Model) -> bool:
    return model.chi <= 0 or model.limits.are_bounded() or not Riccati(model).explodes(FINITE_BEYOND * model.horizon)


def _market(problem: Draw, random: Generator) -> None:
    assets = _count_of_assets(problem, random)
    has_grid = problem.limits not in ("none", "budget")
    factors = 1 + int(random.random() < 0.3) if has_grid else int(random.integers(1, 5))
    _returns(problem, random, assets, factors)


def _investors_market(problem: Draw, random: Generator) -> None:
    """A market with as many factors as some judge can solve, up to six. One in five predicts no return."""
    assets, is_predicted = _count_of_assets(problem, random), random.random() > 0.2
    spends = problem.spending.endswith("bequest")
    is_complete = problem.limits == "none" and random.random() < (0.7 if spends else 0.2)
    has_grid = not is_complete if spends else is_predicted and problem.limits not in ("none", "budget")
    factors = 1 + int(random.random() < 0.25) if has_grid else int(random.integers(1, 7))
    if is_complete:
        factors = int(random.integers(3, 7))
        assets = max(assets, factors - 1)  # with one fewer, two factors share a shock
    _returns(problem, random, assets, factors, is_complete)
    if not is_predicted:
        problem.document["market"]["loadings"] = _plain(np.zeros((assets, factors)))


def _count_of_assets(problem: Draw, random: Generator) -> int:
    assets = int(random.integers(2 if problem.limits in ("budget", "groups", "linear") else 1, 6))
    return 1 if problem.limits in ("none", "box", "long only", "one-sided") and random.random() < 0.2 else assets


def _returns(problem: Draw, random: Generator, assets: int, factors: int, is_complete: bool = False) -> None:
    """Returns and factors, with each factor's stationary law standard normal."""
    # Row i of `exposure` is asset i's unit shock in terms of independent ones.
    betas = random.uniform(-0.3, 0.9, assets)
    exposure = np.linalg.cholesky(np.outer(betas, betas) + np.diag(1 - betas**2))
    risks = _log_uniform(random, 0.05, 0.35, assets)
    half_lives = _log_uniform(random, 3 * DAY, 30, factors)
    if factors > 1 and random.random() < 0.35:
        half_lives[:2] = _log_uniform(random, 3, 30), _log_uniform(random, 3 * DAY, 30 * DAY)
    correlations = np.clip(random.uniform(-1.1, 1.1, factors), -0.99, 0.99)
    correlations[assets:] *= 0.7  # these share an asset with an earlier factor, and must not repeat that factor
    # Sharpe ratios of the independent shocks: their mean, and their change for one deviation of each factor.
    premium = np.linalg.solve(exposure, random.uniform(-0.1, 0.5, assets))
    premium *= random.uniform(0.1, 0.6) / np.linalg.norm(premium)
    timing = random.standard_normal((assets, factors))
    timing *= _log_uniform(random, 0.05, 0.5) / np.linalg.norm(timing)
    if problem.is_strong:
        risks[0], half_lives[0] = random.uniform(0.14, 0.22), _log_uniform(random, 4, 20)
        correlations[0] = random.uniform(-0.98, -0.9)
        premium[0], timing = random.uniform(0.25, 0.45), timing / 2
        timing[0, 0] = random.uniform(0.2, 0.35)
    if is_complete:
        correlations = np.sign(correlations)

    speeds = np.log(2) / half_lives
    reversion = np.diag(speeds)
    if factors > 1 and random.random() < 0.5:
        # An antisymmetric coupling can make the factors oscillate, and a triangular one lets one lead another.
        coupling = np.triu(random.uniform(-1, 1, (factors, factors)), 1) * np.minimum.outer(speeds, speeds)
        reversion += coupling - coupling.T * random.integers(2)
    ties = exposure[np.arange(factors) % assets].T * correlations
    sizes = np.sqrt(2 * speeds)
    shocks = (ties.T @ ties + np.diag(1 - correlations**2)) * np.outer(sizes, sizes)
    spread = np.sqrt(np.diag(solve_continuous_lyapunov(reversion, shocks)))
    root = risks[:, None] * exposure
    problem.document["market"] = {
        "risk_free": round(random.uniform(0, 0.05), 3),
        "assets": [f"asset_{index + 1}" for index in range(assets)],
        "excess_return": _plain(root @ premium),
        "covariance": _plain(root @ root.T),
        "loadings": _plain(root @ timing),
        "mean_reversion": _plain(reversion * spread / spread[:, None]),
        "factor_mean": [0.0] * factors,
        "factor_covariance": _plain(shocks / np.outer(spread, spread)),
        "cross_covariance": _plain(root @ ties * sizes / spread),
    }


def _investor(problem: Draw, random: Generator) -> None:
    if problem.is_strong:
        risk_aversion, horizon = _log_uniform(random, 5, 50), _log_uniform(random, 20, 60)
    else:
        risk_aversion, horizon = _log_uniform(random, 0.3, 50), _log_uniform(random, 1 / 12, 60)
        risk_aversion = 1.0 if random.random() < 0.05 else risk_aversion
    direction = random.standard_normal(len(problem.document["market"]["factor_mean"]))
    distance = random.uniform(2.5, 4) if random.random() < 0.3 else random.uniform(0, 1.5)
    root = np.linalg.cholesky(
        solve_continuous_lyapunov(*(problem.document["market"][key] for key in ("mean_reversion", "factor_covariance")))
    )
    problem.document["investor"] = {
        "risk_aversion": round(float(risk_aversion), 3),
        "horizon": round(float(horizon), 4),
        "start": _plain(root @ direction * distance / np.linalg.norm(direction)),
    }


def _spending(problem: Draw, random: Generator) -> None:
    """Spending of the problem's kind. Risk aversions of 1 and under, where its formulas change, become more common."""
    investor, chance = problem.document["investor"], random.random()
    if chance < 0.25 and not problem.is_strong:
        investor["risk_aversion"] = 1.0 if chance < 0.1 else round(random.uniform(0.3, 0.99), 3)
    if problem.spending == "fixed":
        investor["spending"] = {"rate": round(random.uniform(0.01, 0.1), 3)}
    elif problem.spending != "none":
        bequests = {"small bequest": _log_uniform(random, 0.01, 2), "large bequest": _log_uniform(random, 5, 200)}
        investor["spending"] = {
            "discount": round(random.uniform(-0.01, 0.12), 3),
            "bequest": round(float(bequests.get(problem.spending, 0)), 3),
        }


def _moving_rate(problem: Draw, random: Generator) -> None:
    """Cash follows one factor, and perhaps the others a little. It always moves where no return is predicted."""
    market = problem.document["market"]
    if random.random() < 0.35 and np.any(market["loadings"]):
        return
    factors = len(market["factor_mean"])
    direction = random.normal(0, 0.3, factors) * random.integers(2)
    direction[random.integers(factors)] = random.choice([-1, 1])
    market["risk_free_loadings"] = _plain(direction * _log_uniform(random, 0.003, 0.025))


def _relative_to(problem: Draw, random: Generator) -> None:
    """A price index, a liability that falls when the rate rises, a portfolio of the assets, or no L."""
    market = problem.document["market"]
    assets, factors = np.shape(cross := np.array(market["cross_covariance"]))
    joint = np.block([[np.array(market["covariance"]), cross], [cross.T, np.array(market["factor_covariance"])]])
    rate = np.array(market.get("risk_free_loadings", np.zeros(factors)))
    # L's shock is `mix` times those of the returns and the factors, plus one of its own.
    mix = random.standard_normal(assets + factors) / np.sqrt(np.diag(joint))
    mix /= np.sqrt(mix @ joint @ mix)
    match name := ("prices", "liability", "benchmark", None)[random.integers(4)]:
        case "prices":
            growth, loadings = random.uniform(0, 0.04), rate * random.uniform(0, 1) + random.normal(0, 0.003, factors)
            mix, own = mix * random.uniform(0, 0.015), random.uniform(0.003, 0.02)
        case "liability":
            growth, loadings = market["risk_free"] + random.uniform(0, 0.02), rate
            if rate.any():
                mix = 0.3 * mix - np.r_[np.zeros(assets), rate] / np.sqrt(rate @ joint[assets:, assets:] @ rate)
            mix, own = mix * random.uniform(0.04, 0.12), random.uniform(0, 0.03) * random.integers(2)
        case "benchmark":
            held = random.dirichlet(np.ones(assets)) * random.choice([0.6, 1])
            growth, loadings = market["risk_free"] + held @ market["excess_return"], rate + held @ market["loadings"]
            mix, own = np.r_[held, np.zeros(factors)], 0.0
        case _:
            return
    market["relative_to"] = {
        "name": name,
        "growth": _plain(growth),
        "loadings": _plain(loadings),
        "variance": _plain(mix @ joint @ mix + own**2),
        "asset_covariance": _plain(joint[:assets] @ mix),
        "factor_covariance": _plain(joint[assets:] @ mix),
    }


def _no_factors(problem: Draw, random: Generator) -> None:
    """Takes the factors out of one problem in ten."""
    if random.random() > 0.1 or problem.is_strong:
        return
    market = problem.document["market"]
    for block in market, market.get("relative_to", {}):
        for key in [key for key in block if key.endswith("loadings") or key.startswith(("factor", "mean", "cross"))]:
            del block[key]
    del problem.document["investor"]["start"]


def _constraints(problem: Draw, random: Generator) -> None:
    """Limits of the problem's kind. Equal weights that sum to 1 meet them all, or no holdings do, for a box."""
    names = problem.document["market"]["assets"]
    assets, invested = len(names), {"min": 1.0, "max": 1.0}

    def pick(*options: Any) -> Any:
        return options[random.integers(len(options))]

    def uniform(low: float, high: float, size: int | None = None) -> Any:
        return np.round(random.uniform(low, high, size), 2).tolist()

    budget = pick({"max": 1.0}, invested if assets > 1 else {"max": 1.5})
    block: dict[str, Any]
    match problem.limits:
        case "none":
            return
        case "budget":
            block = {"budget": invested}
        case "box":
            block = {"lower": pick(0.0, uniform(-0.5, 0, assets)), "upper": pick(1.0, uniform(0.2, 1.5, assets))}
        case "long only":
            block = {"lower": 0.0, "budget": budget}
        case "one-sided":
            block = pick({"lower": 0.0}, {"lower": uniform(-0.5, 0, assets)}, {"upper": 1.0}, {"budget": {"max": 1.0}})
        case "groups":
            groups = []
            for _ in range(1 + (assets > 2)):
                members = sorted(random.permutation(names)[: random.integers(1, assets)].tolist())
                share = len(members) / assets
                floor = pick({}, {"min": round(share * uniform(0.1, 0.7), 2)})
                groups.append({"assets": members, "max": round(share + uniform(0.02, 0.2), 2)} | floor)
            block = {"lower": pick(0.0, -0.2), "budget": budget, "groups": groups}
        case _:
            rows = []
            for _ in range(pick(1, 2)):
                coefficients = uniform(-1, 1.5, assets)
                level = float(np.mean(coefficients))
                floor = pick({}, {"min": round(level - uniform(0.05, 0.6), 2)})
                rows.append({"coefficients": coefficients, "max": round(level + uniform(0.05, 0.4), 2)} | floor)
            block = {"linear": rows} | pick({}, {"budget": invested}, {"lower": -0.3, "upper": 1.3})
    problem.document["constraints"] = block


def _units(problem: Draw, random: Generator) -> None:
    """Restates the factors x as z = mean + unit · x, which changes no answer."""
    if random.random() < 0.5 or "start" not in problem.document["investor"]:
        return
    market, investor = problem.document["market"], problem.document["investor"]
    unit = 10 ** random.uniform(-4, 4, len(investor["start"]))
    mean = unit * random.normal(0, 8, len(unit))
    loadings = market["loadings"] / unit
    investor["start"] = _plain(mean + unit * investor["start"])
    market.update(
        excess_return=_plain(market["excess_return"] - loadings @ mean),
        loadings=_plain(loadings),
        mean_reversion=_plain(market["mean_reversion"] * unit[:, None] / unit),
        factor_mean=_plain(mean),
        factor_covariance=_plain(market["factor_covariance"] * np.outer(unit, unit)),
        cross_covariance=_plain(market["cross_covariance"] * unit),
    )
    index = market.get("relative_to", {})
    for block, intercept, key in (market, "risk_free", "risk_free_loadings"), (index, "growth", "loadings"):
        if key in block:
            slopes = block[key] / unit
            block.update({intercept: _plain(block[intercept] - slopes @ mean), key: _plain(slopes)})
    if index:
        index["factor_covariance"] = _plain(index["factor_covariance"] * unit)


def _solver(problem: Draw, random: Generator) -> None:
    problem.document["solver"] = {"seed": int(random.integers(1000)), "first_field": problem.first_field}


STAGES: dict[Family, dict[str, Callable[[Draw, Generator], None]]] = {
    Family.BASIC: {
        "market": _market,
        "investor": _investor,
        "constraints": _constraints,
        "units": _units,
        "solver": _solver,
    },
    Family.INVESTORS: {
        "market": _investors_market,
        "investor": _investor,
        "spending": _spending,
        "moving rate": _moving_rate,
        "relative to": _relative_to,
        "no factors": _no_factors,
        "constraints": _constraints,
        "units": _units,
        "solver": _solver,
    },
}


def _log_uniform(random: Generator, low: float, high: float, size: int | None = None) -> Any:
    """Even in the logarithm, but for 2% at each end, so that a sweep meets the ends themselves."""
    return low * (high / low) ** np.clip(random.uniform(-0.02, 1.02, size), 0, 1)


def _plain(array: Any) -> Any:
    """Lists of numbers with ten digits, which hide the last bits in which machines differ."""
    return [_plain(row) for row in array] if np.ndim(array) else float(f"{array:.10g}")
