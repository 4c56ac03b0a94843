"""The CPU back end: the recursion of schedule.py as one fused Numba kernel.

It works on blocks of LANES paths, in float32 with float64 sums. A block's arrays are (rows, LANES).
"""

import math
import threading
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from scapi.arrays import Array, Array32
from scapi.numerics.compiled.algebra import combine, combine_both, combine_mirrored, combine_twice, tanh
from scapi.numerics.compiled.jit import by_first_argument, inline, kernel
from scapi.numerics.compiled.simd import (
    LANES,
    PAIRS,
    WIDTH,
    accumulate,
    aligned_zeros,
    full,
    load,
    maximum,
    minimum,
    store,
)
from scapi.numerics.fields.features import Shape
from scapi.numerics.qp.blocks import (
    QPBlock,
    add_positions,
    blocks_together,
    expose,
    fund_count,
    open_block,
    solve_blocks,
)
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths.schedule import BlendTerms, Greedy, PathSums, Schedule

TANH, SQUARE = int(Shape.TANH), int(Shape.SQUARE)

UNITS_AT_ONCE = 32  # keeps the activations in the first-level cache


class PolicyArrays(NamedTuple):
    """Work arrays of the policy's QPs. Only a blend uses the last three, and its blocks step one at a time."""

    parameters: Array32  # (blocks, 1 + 2 factors): 1, x, the hedge
    exposures: Array32  # (blocks, 2 + 2 factors): uᵀμ(0), Bᵀu, Cᵀu, γuᵀΣu/2
    seen: Array32  # (1 + factors): 1, y
    activation: Array32  # (units)
    positions: Array32  # (funds)


# The parts of dynamics.py, on one block. `held` is the block's exposures: uᵀμ₀, Bᵀu, Cᵀu and γuᵀΣu/2, by row.


@inline
def growth_at_mean(schedule: Schedule, held: Array32, factors: int) -> Any:
    """c at x = 0. Elsewhere, add x·∇c."""
    return schedule.risk_free + load(held, 0) - load(held, 1 + 2 * factors)


@inline
def growth_gradient(schedule: Schedule, held: Array32, i: int) -> Any:
    """Component i of ∇c."""
    return load(held, 1 + i) + schedule.rate_loadings[i]


@inline
def drift(schedule: Schedule, held: Array32, factors: int, i: int, guide: Any) -> Any:
    """Component i of g, given that of QG."""
    return schedule.chi * (load(held, 1 + factors + i) - schedule.liability_cross[i] + guide)


# The policy. The QP forms its linear term from the parameters [1, x, χG].


@inline
def _hold_greedy(policy: Greedy, qp: QPBlock, held: PolicyArrays, guide: Array32, node: int) -> float:
    """Fill in the exposures of the policy that is greedy for the guide, and return the largest KKT gap."""
    blocks, factors, _ = guide.shape
    for own in range(blocks):
        for i in range(factors):
            store(held.parameters, (own, 1 + factors + i), load(guide, (own, i)) * policy.hedging)
    return solve_blocks(qp, held.parameters[:blocks], held.exposures, node == 0)


@inline
def _hold_blend(policy: BlendTerms, qp: QPBlock, held: PolicyArrays, guide: Array32, node: int) -> float:
    """The same for a blend. Its terms share one warm start, since each solution is close to the one before."""
    factors, parameters, gap = guide.shape[1], held.parameters[0], 0.0
    _observe(policy, parameters[1 : 1 + factors], held.seen)
    for fund in range(len(held.positions)):
        store(held.positions, fund, 0.0)
    for term in range(len(policy.shares)):
        for k in range(policy.new_units[term]):
            value = combine(policy.slopes[term, k], held.seen[1:]) + policy.offsets[term, k]
            if policy.shape == TANH:
                value = tanh(value)
            else:
                value = value * value if policy.shape == SQUARE else maximum(value, 0.0 - value)
            store(held.activation, k, value)
        for i in range(factors):
            curved = combine(policy.loadings[node, term, i][: policy.units[term]], held.activation)
            store(parameters, 1 + factors + i, combine(policy.affine[node, term, i], held.seen) + curved)
        first = node == 0 and term == 0
        gap = max(gap, add_positions(qp, held.parameters, held.exposures, first, policy.shares[term], held.positions))
    expose(qp, held.positions, held.exposures[0])
    return gap


@inline
def _observe(policy: BlendTerms, x: Array32, seen: Array32) -> None:
    """Fill `seen` with [1, y], the factors as a field's `View` observes them."""
    store(seen, 0, 1.0)
    for i in range(len(x)):
        store(seen, 1 + i, minimum(maximum(load(x, i), policy.lower[i]), policy.upper[i]))
        if policy.warp:
            for lane in range(LANES):
                seen[1 + i, lane] = math.sinh(policy.warp * seen[1 + i, lane]) / policy.warp
        if policy.coupling:
            before = (i + len(x) - 1) % len(x)
            neighbour = minimum(maximum(load(x, before), policy.lower[before]), policy.upper[before])
            store(seen, 1 + i, load(seen, 1 + i) + policy.coupling * tanh(neighbour))


hold = by_first_argument({Greedy: _hold_greedy, BlendTerms: _hold_blend})


class StepArrays(NamedTuple):
    """Work arrays of one time step, reused by every block of paths."""

    activation: Array32  # (UNITS_AT_ONCE, LANES)
    activation_change: Array32  # (UNITS_AT_ONCE, LANES)
    drift: Array32  # (factors, LANES): g
    spare: Array32  # (factors, LANES)
    terms: Array32  # (3 + 2 factors, LANES): this node's, in case they are recorded


class PathArrays(NamedTuple):
    """What each block of paths keeps from step to step: (blocks, factors, LANES), or one block's part of that."""

    field: Array32  # G
    field_change: Array32  # ∇G·v less its mean
    trace: Array32  # tr(∇G·P), in the first row
    push: Array32
    mean_push: Array32  # v
    previous_drift: Array32
    sums: Array  # 2 + 2 factors rows


@kernel
def simulate_blocks(
    schedule: Schedule,
    qp: QPBlock,
    work: StepArrays,
    paths: PathArrays,
    held: PolicyArrays,
    starts: Array32,
    noise: Array32,
    sums: Array,
    recorded: Array32,
) -> float:
    """Fill in growth, adjoint, control and variance, and return the largest KKT gap.

    starts: (factors, pairs), in whole blocks. noise: (steps, factors, pairs). sums: (2 + 2 factors, 2, pairs).
    recorded: (nodes, 3 + 3 factors, 2, pairs) for each node's state and terms, or with no nodes.
    As many blocks step together as `paths` has room for.
    """
    (factors, pairs), gap = starts.shape, 0.0
    for first in range(0, pairs, len(paths.push) * PAIRS):
        count = min(len(paths.push), (pairs - first) // PAIRS)
        for own in range(count):
            _start(_block(paths, own), held.parameters[own], starts, first + own * PAIRS)
        for node in range(len(schedule.step)):
            for own in range(count):
                block, x, pair = _block(paths, own), held.parameters[own, 1 : 1 + factors], first + own * PAIRS
                _draw_push(schedule, block, noise[min(node, len(noise) - 1)], pair, node)
                _evaluate_field(schedule, work, block, x, node)
            gap = max(gap, hold(schedule.policy, qp, held, paths.field[:count], node))
            for own in range(count):
                block, x = _block(paths, own), held.parameters[own, 1 : 1 + factors]
                _add_to_sums(schedule, work, block, x, held.exposures[own], node)
                if len(recorded):
                    _record(work, block, x, recorded[node], first + own * PAIRS)
                if schedule.physical:
                    _add_return_noise(schedule, work, block, held.exposures[own], node)
                _step(schedule, work, block, x, node)
        for own in range(count):
            _hand_over(paths.sums[own], sums, first + own * PAIRS)
    return gap


@inline
def _block(paths: PathArrays, own: int) -> PathArrays:
    field, change, trace, push, mean_push, previous_drift, sums = paths
    return PathArrays(field[own], change[own], trace[own], push[own], mean_push[own], previous_drift[own], sums[own])


@inline
def _start(block: PathArrays, parameters: Array32, starts: Array32, pair: int) -> None:
    store(parameters, 0, 1.0)
    for i in range(len(starts)):
        store(block.push, i, 0.0)
        for lane in range(PAIRS):
            parameters[1 + i, lane] = parameters[1 + i, PAIRS + lane] = starts[i, pair + lane]
    for row in range(len(block.sums)):
        for start in range(0, LANES, WIDTH):
            store(block.sums, (row, start), 0.0)


@inline
def _hand_over(block: Array | Array32, by_pair: Array | Array32, pair: int) -> None:
    """Copy a block's rows into by_pair, (rows, 2, pairs), from this pair on."""
    for row in range(len(block)):
        for lane in range(PAIRS):
            by_pair[row, 0, pair + lane], by_pair[row, 1, pair + lane] = block[row, lane], block[row, PAIRS + lane]


@inline
def _draw_push(schedule: Schedule, block: PathArrays, normals: Array32, pair: int, node: int) -> None:
    """Fill `push` and `mean_push` from the normals. The last node has no step, and its volatility is 0."""
    for i in range(len(normals)):
        push = combine_mirrored(schedule.volatility[node, i], normals, pair)
        store(block.mean_push, i, schedule.lag * load(block.push, i) + (1 - schedule.lag) * push)
        store(block.push, i, push)


@inline
def _evaluate_field(schedule: Schedule, work: StepArrays, block: PathArrays, x: Array32, node: int) -> None:
    """Fill `field`, `field_change` and `trace`. Short loops overlap in the pipeline better than one long one."""
    activation, activation_change = work.activation, work.activation_change
    for i in range(len(x)):
        store(block.field, i, combine(schedule.gradient[node, i], x, schedule.intercept[node, i]))
        store(block.field_change, i, combine_mirrored(schedule.gradient[node, i], block.mean_push, 0))
    trace = full(x, schedule.affine_trace[node])
    for first in range(0, len(schedule.offsets), UNITS_AT_ONCE):
        chunk = slice(first, first + UNITS_AT_ONCE)
        slopes, offsets = schedule.slopes[chunk], schedule.offsets[chunk]
        traces, spreads = schedule.unit_trace[node][chunk], schedule.unit_spread[node][chunk]
        for k in range(len(offsets)):
            store(activation, k, tanh(combine(slopes[k], x, offsets[k])))
        for k in range(len(offsets)):
            change, value = combine_mirrored(slopes[k], block.mean_push, 0), load(activation, k)
            slope = 1.0 - value * value
            trace += slope * traces[k]
            store(activation_change, k, slope * (change + value * (spreads[k] + spreads[k])))
        for i in range(len(x)):
            value, change = combine_both(schedule.loadings[node, i][chunk], activation, activation_change)
            store(block.field, i, load(block.field, i) + value)
            store(block.field_change, i, load(block.field_change, i) + change)
    store(block.trace, 0, trace)


@inline
def _add_to_sums(schedule: Schedule, work: StepArrays, block: PathArrays, x: Array32, held: Array32, node: int) -> None:
    """Add this node's terms to growth, adjoint and control. It also fills `drift`, which shares the product QG."""
    factors, weight, zero = len(x), schedule.weight[node], full(x, 0.0)
    rate = growth_at_mean(schedule, held, factors)
    martingale = load(block.trace, 0)
    for i in range(factors):
        guide, answer = combine_twice(
            schedule.guide_covariance[i], schedule.feedback_t[node, i], block.field, zero, zero
        )
        field = load(block.field, i)
        rate += load(x, i) * growth_gradient(schedule, held, i) - (0.5 * schedule.chi) * field * guide
        martingale -= field * load(block.mean_push, i)
        store(work.drift, i, drift(schedule, held, factors, i, guide))
        store(work.spare, i, growth_gradient(schedule, held, i) - answer)
    for i in range(factors):
        adjoint, control = combine_both(schedule.tangent_t[node, i], work.spare, block.field_change)
        accumulate(block.sums, 1 + i, weight * adjoint)
        accumulate(block.sums, 1 + factors + i, control)
        store(work.terms, 3 + i, adjoint)
        store(work.terms, 3 + factors + i, control)
    accumulate(block.sums, 0, weight * rate + schedule.guiding * martingale)
    store(work.terms, 0, rate)
    store(work.terms, 1, martingale)


@inline
def _record(work: StepArrays, block: PathArrays, x: Array32, by_pair: Array32, pair: int) -> None:
    ahead = full(x, 0.0)
    for i in range(len(x)):
        ahead += load(block.field, i) * load(block.push, i)
    store(work.terms, 2, ahead)
    _hand_over(x, by_pair, pair)
    _hand_over(work.terms, by_pair[len(x) :], pair)


@inline
def _add_return_noise(schedule: Schedule, work: StepArrays, block: PathArrays, exposures: Array32, node: int) -> None:
    """On physical paths, add the return's noise to the sums, and take the tilt out of the drift."""
    factors, step = len(block.push), schedule.step[node]
    hedges, variance = exposures[1 + factors :], load(exposures, 1 + 2 * factors) * (2 / (1 - schedule.chi))
    growth = (-0.5 * schedule.chi * step) * variance
    for i in range(factors):
        beta = combine(schedule.factor_precision[i], hedges)
        growth += beta * load(block.push, i)
        variance -= beta * load(hedges, i)
        store(work.drift, i, 0.0)
    accumulate(block.sums, 0, growth)
    accumulate(block.sums, 1 + 2 * factors, step * variance)


@inline
def _step(schedule: Schedule, work: StepArrays, block: PathArrays, x: Array32, node: int) -> None:
    """Correct the step before, and predict the next state."""
    factors, spare, g = len(x), work.spare, work.drift
    if node:
        for i in range(factors):
            store(spare, i, schedule.correction[node - 1] * (load(g, i) - load(block.previous_drift, i)))
        for i in range(factors):
            store(x, i, load(x, i) + combine(schedule.half_decay[node - 1, i], spare))
    for i in range(factors):
        store(block.previous_drift, i, load(g, i))
        store(g, i, load(block.push, i) + schedule.step[node] * load(g, i))
    for i in range(factors):
        store(spare, i, combine(schedule.decay[node, i], x) + combine(schedule.half_decay[node, i], g))
    for i in range(factors):
        store(x, i, load(x, i) + load(spare, i))


class NumbaBackend:
    """The `Backend` that calls the kernel, with work arrays of its own for each thread."""

    def __init__(self, model: Dynamics) -> None:
        self.model = model
        self._qp = model.qp
        self._thread = threading.local()

    def simulate(self, schedule: Schedule, starts: Array, noise: Array32, record: bool = False) -> PathSums:
        pairs, factors = starts.shape
        if not hasattr(self._thread, "qp"):
            self._thread.qp, self._thread.work = open_block(self._qp, factors), lru_cache(4)(self._work_arrays)
        qp, blocks = self._thread.qp, -(-pairs // PAIRS)
        if isinstance(schedule.policy, BlendTerms):
            work, paths, held = self._thread.work(1, schedule.policy.offsets.shape[1])
        else:
            work, paths, held = self._thread.work(blocks_together(qp, blocks, schedule.volatility[0]), 0)
        sums = np.empty((2 + 2 * factors, 2, blocks * PAIRS))
        recorded = np.empty((len(schedule.step) * record, 3 + 3 * factors, 2, blocks * PAIRS), np.float32)
        origins, normals = _whole_blocks(starts.T), _whole_blocks(noise.transpose(1, 2, 0))
        gap = simulate_blocks(schedule, qp, work, paths, held, origins, normals, sums, recorded)
        return PathSums.of(sums.T[:pairs], gap, recorded[..., :pairs])

    def _work_arrays(self, together: int, blend_units: int) -> tuple[StepArrays, PathArrays, PolicyArrays]:
        factors = self.model.factors
        shapes = (together, 1 + 2 * factors), (together, 2 + 2 * factors), (1 + factors,), (blend_units,)
        return (
            StepArrays._make(map(_blocks, (UNITS_AT_ONCE, UNITS_AT_ONCE, factors, factors, 3 + 2 * factors))),
            PathArrays._make(
                [
                    *_blocks(len(PathArrays._fields) - 1, together, factors),
                    aligned_zeros((together, 2 + 2 * factors, LANES)),
                ]
            ),
            PolicyArrays._make(_blocks(*shape) for shape in (*shapes, (fund_count(self._qp),))),
        )


def _blocks(*shape: int) -> Array32:
    return aligned_zeros((*shape, LANES), np.float32)


def _whole_blocks(by_pair: Array | Array32) -> Array32:
    """The array in float32, with its last axis, the pairs, padded to whole blocks by repeating the last."""
    spare = -by_pair.shape[-1] % PAIRS
    padded = np.concatenate([by_pair, by_pair[..., -1:].repeat(spare, -1)], -1) if spare else by_pair
    return np.require(padded, np.float32, ["C", "W"])
