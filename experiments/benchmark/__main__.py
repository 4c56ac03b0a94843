"""`python -m experiments.benchmark` prints a Markdown table of ratios, and exits 1 if one misses its target."""

import sys

from threadpoolctl import threadpool_limits

from experiments.benchmark import path_loop, qp_along_paths
from experiments.benchmark.comparison import table
from experiments.benchmark.workload import solved
from scapi.adjoints.torch_settings import one_thread


def main() -> int:
    with one_thread(), threadpool_limits(1):
        print("Solving flagship and industries, for their fields and time steps.", file=sys.stderr)
        flagship, industries = solved("flagship", field="tanh", features=128), solved("industries")
        comparisons = [
            *path_loop.compare(flagship.workload(pairs=1024, refinement=2)),
            *(qp_along_paths.compare(industries.workload(pairs=256, refinement=n)) for n in (1, 2)),
        ]
    print(table(comparisons))
    return 0 if all(comparison.met for comparison in comparisons) else 1


if __name__ == "__main__":
    sys.exit(main())
