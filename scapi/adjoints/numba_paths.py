"""The fused CPU kernel: the recursion of schedule.py on LANES paths at a time, in float32 with float64 sums."""

from typing import NamedTuple

from scapi.adjoints.schedule import Schedule
from scapi.arrays import Array, Array32
from scapi.compiled.algebra import combine, combine_both, tanh
from scapi.compiled.jit import inline, kernel
from scapi.compiled.simd import LANES, Vector, accumulate, full, load, store
from scapi.qp.blocks import DenseBlock, SeparableBlock, solve_block

PAIRS = LANES // 2
UNITS_AT_ONCE = 32  # keeps the activations in the first-level cache


class Scratch(NamedTuple):
    """Blocks (factors, LANES), unless marked."""

    parameters: Array32  # (1 + 2 factors, LANES): 1, x, the hedge
    exposures: Array32  # (2 + 2 factors, LANES): uᵀμ(0), Bᵀu, Cᵀu, γuᵀΣu/2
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
    schedule: Schedule, qp: DenseBlock | SeparableBlock, scratch: Scratch, starts: Array, noise: Array32, sums: Array
) -> float:
    """Add growth, adjoint and control to sums, (blocks, 1 + 2 factors, LANES). Returns the largest KKT gap."""
    factors, nodes, gap = starts.shape[1], len(schedule.step), 0.0
    x = scratch.parameters[1 : 1 + factors]
    store(scratch.parameters, 0, 1.0)
    for block in range(len(sums)):
        for i in range(factors):
            store(scratch.push, i, 0.0)
            for lane in range(LANES):
                x[i, lane] = starts[min(block * PAIRS + lane // 2, len(starts) - 1), i]
        for node in range(nodes):
            _draw_push(schedule, scratch, noise, block, node)
            trace = _evaluate_field(schedule, scratch, x, node)
            for i in range(factors):
                store(scratch.parameters, 1 + factors + i, load(scratch.field, i) * schedule.hedging)
            gap = max(gap, solve_block(qp, scratch.parameters, scratch.exposures, node == 0))
            _add_to_sums(schedule, scratch, x, node, trace, sums[block])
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
        store(scratch.mean_push, i, 0.5 * (load(scratch.push, i) + push))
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
def _add_to_sums(schedule: Schedule, scratch: Scratch, x: Array32, node: int, trace: Vector, sums: Array) -> None:
    """Also fills `drift`, which shares the product QG."""
    factors, weight, exposures = len(x), schedule.weight[node], scratch.exposures
    rate = schedule.risk_free + load(exposures, 0) - load(exposures, 1 + 2 * factors)
    martingale = trace
    for i in range(factors):
        field, guide = load(scratch.field, i), combine(schedule.factor_covariance[i], scratch.field)
        rate += load(x, i) * load(exposures, 1 + i) - (0.5 * schedule.chi) * field * guide
        martingale -= field * load(scratch.mean_push, i)
        store(scratch.drift, i, schedule.chi * (load(exposures, 1 + factors + i) + guide))
        store(scratch.spare, i, load(exposures, 1 + i) - combine(schedule.feedback_t[node, i], scratch.field))
    for i in range(factors):
        adjoint, control = combine_both(schedule.tangent_t[node, i], scratch.spare, scratch.field_change)
        accumulate(sums, 1 + i, weight * adjoint)
        accumulate(sums, 1 + factors + i, control)
    accumulate(sums, 0, weight * rate + martingale)


@inline
def _step(schedule: Schedule, scratch: Scratch, x: Array32, node: int) -> None:
    factors, spare = len(x), scratch.spare
    if node:
        for i in range(factors):
            store(
                spare, i, (0.5 * schedule.step[node - 1]) * (load(scratch.drift, i) - load(scratch.previous_drift, i))
            )
        for i in range(factors):
            store(x, i, load(x, i) + combine(schedule.half_decay[node - 1, i], spare))
    for i in range(factors):
        store(scratch.previous_drift, i, load(scratch.drift, i))
        store(scratch.drift, i, load(scratch.push, i) + schedule.step[node] * load(scratch.drift, i))
    for i in range(factors):
        store(spare, i, combine(schedule.decay[node, i], x) + combine(schedule.half_decay[node, i], scratch.drift))
    for i in range(factors):
        store(x, i, load(x, i) + load(spare, i))
