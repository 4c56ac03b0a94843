"""`python -m experiments.trading` sets the trading rule beside cost-aware optimizers, on the same simulated paths.

Each rival is shown at the best of its settings on these very paths, while the rule was fitted on others.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import scapi
from scapi.arrays import Array
from scapi.numerics.qp.trades import TradeQP
from scapi.portfolio.dynamics import trusted
from scapi.portfolio.trading.paths import TradedPaths, trading_dates
from scapi.portfolio.trading.valuing import loss_rates

Trader = Callable[[float, Array, Array], Array]  # from the time, one state and one portfolio to the next portfolio

# The months of return that the one-period optimizer sets against a cost.
PAYBACKS = (1, 1.5, 2, 2.5, 3, 4, 6, 12)
# The periods that a plan looks ahead, and the multiple of the true cost that it is charged.
PLANS = ((12, 1.0), (12, 1.5), (12, 2.0), (12, 3.0), (12, 4.0))


def one_period(problem: scapi.Problem, policy: scapi.Policy, payback: float) -> Trader:
    """Mean and variance on today's forecast, less the cost spread over so many years."""
    assert problem.trading
    model = policy.model
    curvature = np.asarray(model.curvature)
    qp = TradeQP(curvature, curvature, problem.trading.cost, model.limits, problem.trading.max_turnover)

    def trade(t: float, z: Array, holdings: Array) -> Array:
        returns, years = model.premium + model.whiten(z) @ model.loadings, min(payback, model.horizon - t)
        return trusted(*qp.solve(years, 0, years * returns[None], holdings[None]))

    return trade


def multi_period(problem: scapi.Problem, policy: scapi.Policy, periods: int, aversion: float, solver: str) -> Trader:
    """Plan trades on the forecasts for each period ahead, and make the first (Boyd and others, 2017)."""
    assert problem.trading
    model, limits, terms = policy.model, policy.model.limits, problem.trading
    plans, span = dict[int, tuple[cp.Problem, cp.Variable, cp.Parameter, cp.Parameter]](), 1 / terms.per_year
    decays = np.array([expm(-(period + 0.5) * span * model.mean_reversion) for period in range(periods)])
    normals = np.vstack([np.eye(model.assets), limits.rows])
    levels = np.r_[limits.upper, limits.row_upper, -limits.lower, -limits.row_lower]
    normals, levels = np.vstack([normals, -normals])[np.isfinite(levels)], levels[np.isfinite(levels)]

    def plan(count: int) -> tuple[cp.Problem, cp.Variable, cp.Parameter, cp.Parameter]:
        weights, returns, held = (
            cp.Variable((count, model.assets)),
            cp.Parameter((count, model.assets)),
            cp.Parameter((1, model.assets)),
        )
        trades = weights - (cp.vstack([held, weights[:-1]]) if count > 1 else held)
        risk = sum(cp.quad_form(weights[period], model.curvature, assume_PSD=True) for period in range(count)) / 2
        objective = cp.sum(cp.multiply(returns, weights)) - risk - aversion / span * cp.sum(cp.abs(trades) @ terms.cost)
        return (
            cp.Problem(cp.Maximize(objective), [weights @ normals.T <= np.tile(levels, (count, 1))]),
            weights,
            returns,
            held,
        )

    def trade(t: float, z: Array, holdings: Array) -> Array:
        count = max(min(periods, round((model.horizon - t) / span)), 1)
        program, weights, returns, held = plans[count] = plans.get(count) or plan(count)
        returns.value, held.value = model.premium + decays[:count] @ model.whiten(z) @ model.loadings, holdings[None]
        program.solve(solver, warm_start=True)
        return np.asarray(weights.value)[0]

    return trade


@dataclass(frozen=True)
class Followed:
    """How a trader did."""

    losses: Array  # (pairs, 1, 1, sign), as `loss_rates` reads them
    turnover: float  # a year
    seconds: float  # of the median trade


def follow(policy: scapi.Policy, trader: Trader, pairs: int) -> Followed:
    """Every trader meets the same noise. The paths run one by one, so that a solver's warm start is last month's."""
    assert policy.trading
    model, terms, sums, seconds = policy.model, policy.trading.terms, [], []
    dates = trading_dates(policy.horizon, terms.per_year)
    for number in range(2 * pairs):
        noise = np.random.default_rng(number // 2).standard_normal((len(dates) - 1, 1, model.assets + model.factors))
        path = TradedPaths(policy, 1)
        for end, normals in zip(dates[1:].tolist(), (-1) ** number * noise, strict=True):
            z, began = model.unwhiten(path.x)[0], time.process_time()
            weights = trader(path.time, z, path.holdings[0])
            seconds.append(time.process_time() - began)
            path.trade_to(weights.reshape(1, -1), terms.cost)
            path.step(end, normals)
        sums.append(path.sums())
    losses, _, turnover = np.transpose(sums, (1, 0, 2))
    return Followed(losses.reshape(pairs, 1, 1, 2), turnover.mean() / policy.horizon, float(np.median(seconds)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.trading", description=__doc__)
    parser.add_argument("--example", default="industries", help="or a problem file, with linear limits only")
    parser.add_argument("--cost", default="0.2%")
    parser.add_argument("--pairs", type=int, default=12, help="of antithetic paths")
    parser.add_argument("--solver", default="OSQP", help="of CVXPY; Clarabel is slower")
    arguments = parser.parse_args()
    problem, began = scapi.load_problem(arguments.example, [f"trading.cost={arguments.cost}"]), time.process_time()
    policy = scapi.solve(problem).policy
    print(f"The run took {time.process_time() - began:.0f} s of CPU time.\n")
    traders: dict[str, Trader] = {"the rule": policy.trade, "all the way to the target": lambda t, z, _: policy(t, z)}
    traders |= {f"one period, over {months:g} months": one_period(problem, policy, months / 12) for months in PAYBACKS}
    for periods, aversion in PLANS:
        name = f"{periods} periods ahead, at {aversion:g} times the cost"
        traders[name] = multi_period(problem, policy, periods, aversion, arguments.solver)
    print("| Trading | Loss, bp a year | More than the rule | Turnover | A trade, ms |\n|---|--:|--:|--:|--:|")
    followed = []
    with threadpool_limits(1):
        for name, trader in traders.items():
            followed.append(each := follow(policy, trader, arguments.pairs))
            ours, theirs = loss_rates(policy, np.concatenate([followed[0].losses, each.losses], axis=1))
            error = (each.losses - followed[0].losses).mean(axis=-1).std(ddof=1) / arguments.pairs**0.5 / policy.horizon
            more = f"{1e4 * (theirs.value - ours.value):+.1f} ± {1e4 * error:.1f}"
            print(
                f"| {name} | {1e4 * theirs.value:.1f} | {more} | {each.turnover:.0%} | {1e3 * each.seconds:.3g} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
