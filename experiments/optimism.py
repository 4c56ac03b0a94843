"""`python -m experiments.optimism [EXAMPLE]` measures how much a fitted policy's promise flatters it.

The example's market is taken as the truth. Each history that is drawn from it is calibrated, solved and bootstrapped as
a user's would be. The fitted policy is then valued in the true market, from that history's last state.
"""

import argparse
import logging
from dataclasses import replace

import pandas as pd

import scapi
from experiments.histories import simulate, simulate_with_rate_and_index
from scapi.data.mandate import Mandate
from scapi.portfolio.evaluation.appraising import standings
from scapi.portfolio.evaluation.rules import rule_of
from scapi.portfolio.evaluation.valuing import USUAL
from scapi.problem.file.reading import Origin
from scapi.runs.assessing import COMPARING_TOLERANCE
from scapi.workers.local import Worker

FIGURES = ("promised", "corrected")


def one_history(truth: scapi.Problem, years: int, draws: int, seed: int, shrinkage: str = "auto") -> dict[str, float]:
    """The three certainty equivalents of the policy that is fitted to one history."""
    draw = simulate_with_rate_and_index if truth.market.relative_to else simulate
    history, investor = draw(truth.market, 12 * years, seed=seed), replace(truth.investor, start=None)
    solver = truth.with_settings(seed=seed, tolerance=COMPARING_TOLERANCE).solver
    mandate = Mandate(truth.name, history, shrinkage, None, investor, truth.constraints, solver, None, Origin("", ()))
    result = scapi.solve(mandate.whole_problem(mandate.calibrate(lambda warning: None)), bootstrap=draws)
    actual = scapi.Problem(truth.market, replace(investor, start=history.states[-1]), truth.constraints, solver)
    with Worker(actual, 1) as runner:
        (earned,) = standings(actual, [rule_of("fitted", result, actual)], None, USUAL, runner)
    assert result.assessment
    assert result.assessment.estimation
    return {
        "promised": result.certainty_equivalent.estimate,
        "corrected": result.assessment.estimation.expected,
        "earned": earned.certainty_equivalent.estimate,
    }


def biases(rates: pd.DataFrame) -> pd.DataFrame:
    """Of each figure less what is earned, in basis points, over the histories that have all three."""
    whole = rates.dropna()
    errors = 1e4 * whole[list(FIGURES)].sub(whole["earned"], axis=0)
    columns = {"bias": errors.mean(), "standard error": errors.sem(), "median": errors.median()}
    return pd.DataFrame(columns | {"root mean square": (errors**2).mean() ** 0.5, "histories": len(whole)})


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.optimism", description=__doc__)
    parser.add_argument("example", nargs="?", default="pension", help="or a problem file")
    parser.add_argument("--histories", type=int, default=40)
    parser.add_argument("--years", type=int, default=72, help="of monthly data")
    parser.add_argument("--draws", type=int, default=10, help="of each history's bootstrap")
    parser.add_argument("--shrinkage", choices=("auto", "none"), default="auto")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    logging.getLogger("scapi").setLevel(logging.ERROR)
    truth, rows = scapi.load_problem(arguments.example).with_settings(threads=arguments.threads), {}
    for seed in range(arguments.histories):
        try:
            rows[seed] = one_history(truth, arguments.years, arguments.draws, seed, arguments.shrinkage)
            print(seed, *(f"{name} {rate:.3%}" for name, rate in rows[seed].items()), sep="  ", flush=True)
        except scapi.ScapiError as error:
            print(seed, f"refused: {error}", sep="  ", flush=True)
    rates = pd.DataFrame(rows).T
    print(f"\nMeans:\n{rates.dropna().mean().map('{:.3%}'.format).to_string()}\n\n{biases(rates).round(1).to_string()}")


if __name__ == "__main__":
    main()
