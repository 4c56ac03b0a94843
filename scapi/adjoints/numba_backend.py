"""The CPU back end: hands each thread its own workspace and calls the fused kernel."""

import threading
from functools import lru_cache

import numpy as np

from scapi.adjoints.backend import PathSums
from scapi.adjoints.model import Model
from scapi.adjoints.numba_paths import UNITS_AT_ONCE, Paths, Scratch, simulate_blocks
from scapi.adjoints.numba_policy import Holdings
from scapi.adjoints.schedule import Schedule
from scapi.adjoints.terms import Terms
from scapi.arrays import Array, Array32
from scapi.compiled.simd import LANES, PAIRS, aligned_zeros
from scapi.qp.blocks import blocks_together, fund_count, open_block


class NumbaBackend:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._qp = model.qp
        self._thread = threading.local()

    def simulate(self, schedule: Schedule, starts: Array, noise: Array32, record: bool = False) -> PathSums:
        pairs, factors = starts.shape
        if not hasattr(self._thread, "qp"):
            self._thread.qp, self._thread.scratch = open_block(self._qp, factors), lru_cache(4)(self._scratch)
        qp, blocks = self._thread.qp, -(-pairs // PAIRS)
        if isinstance(schedule.policy, Terms):
            scratch, paths, held = self._thread.scratch(1, schedule.policy.offsets.shape[1])
        else:
            scratch, paths, held = self._thread.scratch(blocks_together(qp, blocks, schedule.volatility[0]), 0)
        sums = np.empty((2 + 2 * factors, 2, blocks * PAIRS))
        states = np.empty((len(schedule.step) * record, factors, 2, blocks * PAIRS), np.float32)
        origins, normals = _whole_blocks(starts.T), _whole_blocks(noise.transpose(1, 2, 0))
        gap = simulate_blocks(schedule, qp, scratch, paths, held, origins, normals, sums, states)
        return PathSums.of(sums.T[:pairs], gap, states.transpose(3, 2, 0, 1)[:pairs])

    def _scratch(self, together: int, blend_units: int) -> tuple[Scratch, Paths, Holdings]:
        factors = self.model.factors
        shapes = (together, 1 + 2 * factors), (together, 2 + 2 * factors), (1 + factors,), (blend_units,)
        return (
            Scratch(*_blocks(2, UNITS_AT_ONCE), *_blocks(2, factors)),
            Paths._make([*_blocks(6, together, factors), aligned_zeros((together, 2 + 2 * factors, LANES))]),
            Holdings._make(_blocks(*shape) for shape in (*shapes, (fund_count(self._qp),))),
        )


def _blocks(*shape: int) -> Array32:
    return aligned_zeros((*shape, LANES), np.float32)


def _whole_blocks(by_pair: Array | Array32) -> Array32:
    """The last axis is the pairs. Lanes past the last pair repeat it."""
    spare = -by_pair.shape[-1] % PAIRS
    padded = np.concatenate([by_pair, by_pair[..., -1:].repeat(spare, -1)], -1) if spare else by_pair
    return np.require(padded, np.float32, ["C", "W"])
