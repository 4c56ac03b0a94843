"""The path loop's arithmetic against the same number of flops in a float32 matrix product."""

from functools import partial

import numpy as np
import torch

from experiments.benchmark.comparison import Comparison, best_seconds
from experiments.benchmark.workload import Workload
from scapi.portfolio.paths.numba_paths import NumbaBackend

SIZES = (256, 1024)  # of the square matrices; the baseline gets the best size and library


def useful_flops(assets: int, factors: int, units: int) -> int:
    """Of a path-step with uncorrelated assets. A tanh counts as one, and a clip as none."""
    unit = 4 * factors + 1 + 8 + 4 * factors  # argument and change; tanh; its derivatives; both read out
    asset = 2 * (2 * factors) + 2 * (1 + 2 * factors) + 2  # its weight; its exposures; its risk
    return units * unit + assets * asset + 9 * 2 * factors**2  # and nine products with small matrices


def compare(work: Workload) -> Comparison:
    ours = partial(NumbaBackend(work.model).simulate, work.schedule, work.starts, work.noise)
    matrices = [np.ones((size, size), np.float32) for size in SIZES]
    products = [partial(np.matmul, each, each.copy(), each.copy()) for each in matrices]
    products += [partial(torch.mm, each, each.clone(), out=each.clone()) for each in map(torch.from_numpy, matrices)]
    our_seconds, *seconds = best_seconds([ours, *products])
    rate = max(2 * size**3 / each for size, each in zip(2 * SIZES, seconds, strict=True))
    flops = useful_flops(len(work.model.curvature), work.model.factors, len(work.schedule.offsets))
    return Comparison(
        work=f"the same, {flops:,} useful flops",
        baseline=f"a float32 matrix product, at {rate / 1e9:.0f} Gflop/s",
        our_seconds=our_seconds / (2 * len(work.starts) * work.steps),
        baseline_seconds=flops / rate,
        target=0.3,
    )
