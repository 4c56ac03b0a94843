"""`python -m experiments.accuracy [PROBLEM ...]` prints a Markdown table of true errors and certificates."""

import sys
import time

import scapi
from scapi import reference
from scapi.problem.file.examples import example_names

HEADINGS = ("Problem", "Assets", "Factors", "On-policy", "Broad", "Tail", "Gap, bp", "Myopic gap, bp", "Seconds")


def row(source: str) -> list[str]:
    problem, began = scapi.load_problem(source), time.perf_counter()
    result = scapi.solve(problem, first_field="myopic")
    seconds = time.perf_counter() - began
    errors = reference.Yardstick(problem, reference.solve(problem)).errors(result.policy)
    return [
        f"`{problem.name}`",
        *(str(len(names)) for names in (problem.market.assets, problem.market.factors)),
        *(f"{error:.1e}" for error in errors.values()),
        *(f"{1e4 * certificate.gap:.4f}" for certificate in (result.certainty_equivalent, result.myopic)),
        f"{seconds:.1f}",
    ]


def main() -> None:
    print("|", " | ".join(HEADINGS), "|\n|---" + "|--:" * (len(HEADINGS) - 1) + "|")
    for source in sys.argv[1:] or example_names():
        print("|", " | ".join(row(source)), "|", flush=True)


if __name__ == "__main__":
    main()
