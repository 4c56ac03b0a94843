"""The CPU back end: hands each thread its own workspace and calls the fused kernel."""

import threading

import numpy as np

from scapi.adjoints.backend import PathSums
from scapi.adjoints.model import Model
from scapi.adjoints.numba_paths import PAIRS, UNITS_AT_ONCE, Scratch, simulate_blocks
from scapi.adjoints.schedule import Schedule
from scapi.arrays import Array, Array32
from scapi.compiled.simd import LANES, aligned_zeros
from scapi.qp.blocks import open_block


class NumbaBackend:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._qp = model.qp
        self._thread = threading.local()

    def simulate(self, schedule: Schedule, starts: Array, noise: Array32) -> PathSums:
        pairs, factors = starts.shape
        if not hasattr(self._thread, "workspace"):
            self._thread.workspace = open_block(self._qp), _blank_scratch(factors)
        qp, scratch = self._thread.workspace
        sums = np.zeros((-(-pairs // PAIRS), 1 + 2 * factors, LANES))
        starts, noise = np.require(starts, float, ["C", "W"]), np.require(noise, np.float32, ["C", "W"])
        gap = simulate_blocks(schedule, qp, scratch, starts, noise, sums)
        by_pair = sums.transpose(0, 2, 1).reshape(-1, 2, 1 + 2 * factors)[:pairs]
        return PathSums(by_pair[..., 0], by_pair[..., 1 : 1 + factors], by_pair[..., 1 + factors :], gap)


def _blank_scratch(factors: int) -> Scratch:
    rows = {
        "parameters": 1 + 2 * factors,
        "exposures": 2 + 2 * factors,
        "activation": UNITS_AT_ONCE,
        "activation_change": UNITS_AT_ONCE,
    }
    return Scratch(*(aligned_zeros((rows.get(name, factors), LANES), np.float32) for name in Scratch._fields))
