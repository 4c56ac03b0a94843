"""The fused CPU kernel: the recursion of schedule.py on LANES paths at a time, in float32 with float64 sums."""

from typing import NamedTuple

from scapi.adjoints.numba_policy import Holdings, hold
from scapi.adjoints.schedule import Schedule
from scapi.arrays import Array, Array32
from scapi.compiled.algebra import combine, combine_both, tanh
from scapi.compiled.jit import inline, kernel
from scapi.compiled.simd import LANES, Vector, accumulate, full, load, store
from scapi.qp.blocks import DenseBlock, SeparableBlock

PAIRS = LANES // 2
UNITS_AT_ONCE = 32  # keeps the activations in the first-level cache


class Scratch(NamedTuple):
    """Blocks (factors, LANES), unless marked."""

    activation: Array32  # (UNITS_AT_ONCE, LANES)
    activation_change: Array32  # (UNITS_AT_ONCE, LANES)
    field: Array32  # G
    field_change: Array32  # ∇G·v less its mean
    push: Array32
    mean_push: Array32  # v
    drift: Array32  # g
    previous_drift: Array32
    spare: Array32


@kernel
def simulate_blocks(
    schedule: Schedule,
    qp: DenseBlock | SeparableBlock,
    scratch: Scratch,
    held: Holdings,
    starts: Array,
    noise: Array32,
    sums: Array,
    states: Array32,
) -> float:
    """Add growth, adjoint, control and variance to sums, (blocks, 2 + 2 factors, LANES). Returns the largest KKT gap.

    states: (blocks, nodes, factors, LANES) to record the paths in, or with no nodes.
    """
    factors, nodes, gap = starts.shape[1], len(schedule.step), 0.0
    x = held.parameters[1 : 1 + factors]
    store(held.parameters, 0, 1.0)
    for block in range(len(sums)):
        for i in range(factors):
            store(scratch.push, i, 0.0)
            for lane in range(LANES):
                x[i, lane] = starts[min(block * PAIRS + lane // 2, len(starts) - 1), i]
        for node in range(nodes):
            for i in range(factors if states.shape[1] else 0):
                store(states, (block, node, i), load(x, i))
            _draw_push(schedule, scratch, noise, block, node)
            trace = _evaluate_field(schedule, scratch, x, node)
            gap = max(gap, hold(schedule.policy, qp, held, scratch.field, node))
            _add_to_sums(schedule, scratch, x, held.exposures, node, trace, sums[block])
            if schedule.physical:
                _add_return_noise(schedule, scratch, held.exposures, node, sums[block])
            _step(schedule, scratch, x, node)
    return gap


@inline
def _draw_push(schedule: Schedule, scratch: Scratch, noise: Array32, block: int, node: int) -> None:
    pairs, steps, factors = noise.shape
    for pair in range(PAIRS):
        # Lanes past the last pair repeat it. The last node has no step, and its volatility is 0.
        normals = noise[min(block * PAIRS + pair, pairs - 1), min(node, steps - 1)]
        for i in range(factors):
            scratch.spare[i, 2 * pair], scratch.spare[i, 2 * pair + 1] = normals[i], -normals[i]
    for i in range(factors):
        push = combine(schedule.volatility[node, i], scratch.spare)
        store(scratch.mean_push, i, schedule.lag * load(scratch.push, i) + (1 - schedule.lag) * push)
        store(scratch.push, i, push)


@inline
def _evaluate_field(schedule: Schedule, scratch: Scratch, x: Array32, node: int) -> Vector:
    """Fill `field` and `field_change`, and return tr(∇G·P)."""
    for i in range(len(x)):
        value, change = combine_both(schedule.gradient[node, i], x, scratch.mean_push)
        store(scratch.field, i, value + schedule.intercept[node, i])
        store(scratch.field_change, i, change)
    trace = full(x, schedule.affine_trace[node])
    for first in range(0, len(schedule.offsets), UNITS_AT_ONCE):
        chunk = slice(first, first + UNITS_AT_ONCE)
        slopes, offsets = schedule.slopes[chunk], schedule.offsets[chunk]
        traces, spreads = schedule.unit_trace[node][chunk], schedule.unit_spread[node][chunk]
        for k in range(len(offsets)):
            argument, change = combine_both(slopes[k], x, scratch.mean_push)
            value = tanh(argument + offsets[k])
            slope = 1.0 - value * value
            trace += slope * traces[k]
            store(scratch.activation, k, value)
            store(scratch.activation_change, k, slope * (change + value * (2 * spreads[k])))
        for i in range(len(x)):
            loadings = schedule.loadings[node, i][chunk]
            value, change = combine_both(loadings, scratch.activation, scratch.activation_change)
            store(scratch.field, i, load(scratch.field, i) + value)
            store(scratch.field_change, i, load(scratch.field_change, i) + change)
    return trace


@inline
def _add_to_sums(
    schedule: Schedule, scratch: Scratch, x: Array32, exposures: Array32, node: int, trace: Vector, sums: Array
) -> None:
    """Also fills `drift`, which shares the product QG."""
    factors, weight = len(x), schedule.weight[node]
    rate = schedule.risk_free + load(exposures, 0) - load(exposures, 1 + 2 * factors)
    martingale = trace
    for i in range(factors):
        field, guide = load(scratch.field, i), combine(schedule.guide_covariance[i], scratch.field)
        rate += load(x, i) * load(exposures, 1 + i) - (0.5 * schedule.chi) * field * guide
        martingale -= field * load(scratch.mean_push, i)
        store(scratch.drift, i, schedule.chi * (load(exposures, 1 + factors + i) + guide))
        store(scratch.spare, i, load(exposures, 1 + i) - combine(schedule.feedback_t[node, i], scratch.field))
    for i in range(factors):
        adjoint, control = combine_both(schedule.tangent_t[node, i], scratch.spare, scratch.field_change)
        accumulate(sums, 1 + i, weight * adjoint)
        accumulate(sums, 1 + factors + i, control)
    accumulate(sums, 0, weight * rate + schedule.guiding * martingale)


@inline
def _add_return_noise(schedule: Schedule, scratch: Scratch, exposures: Array32, node: int, sums: Array) -> None:
    """Also takes the tilt out of `drift`."""
    factors, step = len(scratch.push), schedule.step[node]
    hedges, variance = exposures[1 + factors :], load(exposures, 1 + 2 * factors) * (2 / (1 - schedule.chi))
    growth = (-0.5 * schedule.chi * step) * variance
    for i in range(factors):
        beta = combine(schedule.factor_precision[i], hedges)
        growth += beta * load(scratch.push, i)
        variance -= beta * load(hedges, i)
        store(scratch.drift, i, 0.0)
    accumulate(sums, 0, growth)
    accumulate(sums, 1 + 2 * factors, step * variance)


@inline
def _step(schedule: Schedule, scratch: Scratch, x: Array32, node: int) -> None:
    factors, spare = len(x), scratch.spare
    if node:
        for i in range(factors):
            store(spare, i, schedule.correction[node - 1] * (load(scratch.drift, i) - load(scratch.previous_drift, i)))
        for i in range(factors):
            store(x, i, load(x, i) + combine(schedule.half_decay[node - 1, i], spare))
    for i in range(factors):
        store(scratch.previous_drift, i, load(scratch.drift, i))
        store(scratch.drift, i, load(scratch.push, i) + schedule.step[node] * load(scratch.drift, i))
    for i in range(factors):
        store(spare, i, combine(schedule.decay[node, i], x) + combine(schedule.half_decay[node, i], scratch.drift))
    for i in range(factors):
        store(x, i, load(x, i) + load(spare, i))
