"""`python -m experiments.intervals` counts how often an evaluation's interval holds the truth, at γ = 10 over 30 years.

The truth is the reference solver's: Riccati's equations for a rule that is affine, and a grid for one that is not.
"""

import argparse
from collections.abc import Callable

import numpy as np

import scapi
from scapi.arrays import Array
from scapi.portfolio.evaluation.appraising import standings
from scapi.portfolio.evaluation.rules import rule_of
from scapi.portfolio.evaluation.valuing import THOROUGH
from scapi.workers.local import Worker

# The first asset's weight, from the last factor in standard deviations. The second asset, if any, has the rest.
RULES: dict[str, Callable[[Array], Array]] = {
    "60/40": lambda x: np.full_like(x, 0.6),
    "clipped": lambda x: np.clip(0.5 + 0.4 * x, 0, 1),
    "contrary": lambda x: 0.5 - 0.4 * np.tanh(x),
}
CASES = [*((example, rule) for example in ("one-factor", "stocks-bonds") for rule in RULES), ("pension", "60/40")]


def row(example: str, name: str, seeds: int) -> list[str]:
    problem = scapi.load_problem(example, ["investor.risk_aversion=10", "investor.horizon=30"])
    market = problem.market

    def policy(t: Array, z: Array) -> Array:
        first = RULES[name]((z - market.factor_mean)[:, -1] / market.stationary_covariance[-1, -1] ** 0.5)
        return np.column_stack([first, 1 - first, np.zeros((len(z), len(market.assets)))])[:, : len(market.assets)]

    truth, rule = scapi.reference.evaluate(problem, policy).certainty_equivalent, rule_of(name, policy, problem)
    with Worker(problem, 2) as runner:
        seeded = (problem.with_settings(seed=seed) for seed in range(seeds))
        rates = [standings(each, [rule], None, THOROUGH, runner)[0].certainty_equivalent for each in seeded]
    held = sum(rate.lower <= truth <= rate.upper for rate in rates)
    widest, worst = max(rate.upper - rate.lower for rate in rates), max(abs(rate.estimate - truth) for rate in rates)
    return [f"`{example}`", name, f"{held} of {seeds}", f"{1e4 * widest:.2f}", f"{1e4 * worst:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.intervals", description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    print("| Market | Policy | Truth held | Widest interval, bp | Largest error, bp |\n|---|---|--:|--:|--:|")
    for example, name in CASES:
        print("|", " | ".join(row(example, name, seeds)), "|", flush=True)


if __name__ == "__main__":
    main()
