"""The rate of a float32 matrix product on the processor's widest instructions. As a program it prints that, as JSON.

OpenBLAS picks its kernels when it is loaded. An environment that pins them to AVX2, or a processor that it does not
know, would halve the rate and flatter us. So the product runs in a process of its own, which is told what to use.
"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
from llvmlite import binding
from threadpoolctl import threadpool_info, threadpool_limits

from experiments.benchmark.comparison import best_seconds

SIZES = (256, 1024)  # of the square matrices; the best counts


def widest_rate() -> tuple[float, str]:
    """Flops a second on one core, and the name of the kernels that reached it."""
    environment = {name: value for name, value in os.environ.items() if name != "OPENBLAS_CORETYPE"}
    if binding.get_host_cpu_features().get("avx512vl"):
        environment["OPENBLAS_CORETYPE"] = "SkylakeX"
    command, root = [sys.executable, "-m", __name__], Path(__file__).parents[2]
    rate, kernels = json.loads(subprocess.check_output(command, cwd=root, env=environment))
    return rate, kernels


def _measure() -> tuple[float, str]:
    matrices = [np.ones((size, size), np.float32) for size in SIZES]
    with threadpool_limits(1):
        seconds = best_seconds([partial(np.matmul, each, each.copy(), each.copy()) for each in matrices])
    kernels = next((each["architecture"] for each in threadpool_info() if "architecture" in each), "default")
    return max(2 * size**3 / each for size, each in zip(SIZES, seconds, strict=True)), kernels


if __name__ == "__main__":
    print(json.dumps(_measure()))
