"""The policy's part of the CPU kernel: from the state of a block of paths to their exposures."""

import math
from typing import NamedTuple

from scapi.adjoints.terms import Greedy, Terms
from scapi.arrays import Array32
from scapi.compiled.algebra import combine, tanh
from scapi.compiled.jit import by_first_argument, inline
from scapi.compiled.simd import LANES, load, maximum, minimum, store
from scapi.fields.features import Shape
from scapi.qp.blocks import DenseBlock, SeparableBlock, add_positions, expose, solve_blocks

TANH, SQUARE = int(Shape.TANH), int(Shape.SQUARE)


class Holdings(NamedTuple):
    """Blocks of LANES columns. Only a blend uses the last three, and its blocks step one at a time."""

    parameters: Array32  # (blocks, 1 + 2 factors): 1, x, the hedge
    exposures: Array32  # (blocks, 2 + 2 factors): uᵀμ(0), Bᵀu, Cᵀu, γuᵀΣu/2
    seen: Array32  # (1 + factors): 1, y
    activation: Array32  # (units)
    positions: Array32  # (funds)


@inline
def _hold_greedy(policy: Greedy, qp: DenseBlock | SeparableBlock, held: Holdings, guide: Array32, node: int) -> float:
    blocks, factors, _ = guide.shape
    for own in range(blocks):
        for i in range(factors):
            store(held.parameters, (own, 1 + factors + i), load(guide, (own, i)) * policy.hedging)
    return solve_blocks(qp, held.parameters[:blocks], held.exposures, node == 0)


@inline
def _hold_blend(policy: Terms, qp: DenseBlock | SeparableBlock, held: Holdings, guide: Array32, node: int) -> float:
    """The terms share one warm start: each solution is close to the one before."""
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
def _observe(policy: Terms, x: Array32, seen: Array32) -> None:
    """The kernel's copy of `View`."""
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


hold = by_first_argument({Greedy: _hold_greedy, Terms: _hold_blend})
