"""The CPU back end: hands each thread its own workspace and calls the fused kernel."""

import threading

import numpy as np

from scapi.adjoints.backend import PathSums
from scapi.adjoints.model import Model
from scapi.adjoints.numba_paths import PAIRS, UNITS_AT_ONCE, Scratch, simulate_blocks
from scapi.adjoints.numba_policy import Holdings
from scapi.adjoints.schedule import Schedule
from scapi.adjoints.terms import Terms
from scapi.arrays import Array, Array32
from scapi.compiled.simd import LANES, aligned_zeros
from scapi.qp.blocks import fund_count, open_block


class NumbaBackend:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._qp = model.qp
        self._thread = threading.local()

    def simulate(self, schedule: Schedule, starts: Array, noise: Array32, record: bool = False) -> PathSums:
        pairs, factors = starts.shape
        if not hasattr(self._thread, "workspace"):
            rows = (UNITS_AT_ONCE if name.startswith("activation") else factors for name in Scratch._fields)
            self._thread.workspace = open_block(self._qp), Scratch(*map(_block, rows))
        qp, scratch = self._thread.workspace
        units = schedule.policy.offsets.shape[1] if isinstance(schedule.policy, Terms) else 0
        held = Holdings(*map(_block, (1 + 2 * factors, 2 + 2 * factors, 1 + factors, units, fund_count(self._qp))))

        blocks = -(-pairs // PAIRS)
        sums = np.zeros((blocks, 2 + 2 * factors, LANES))
        states = np.zeros((blocks, len(schedule.step) * record, factors, LANES), np.float32)
        starts, noise = np.require(starts, float, ["C", "W"]), np.require(noise, np.float32, ["C", "W"])
        gap = simulate_blocks(schedule, qp, scratch, held, starts, noise, sums, states)
        by_pair = [np.moveaxis(part, -1, 1).reshape(blocks * PAIRS, 2, *part.shape[1:-1]) for part in (sums, states)]
        return PathSums.of(by_pair[0][:pairs], gap, by_pair[1][:pairs])


def _block(rows: int) -> Array32:
    return aligned_zeros((rows, LANES), np.float32)
