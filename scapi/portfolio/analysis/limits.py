"""Which limits bind, and their shadow prices: the yearly rate gained for each unit by which one alone is loosened.

That is the smallest multiplier that the limit has in any solution of the optimality conditions. There are many at a
degenerate vertex, such as ten assets at a cap of 10% under a budget of 100%, and a solver's own is an arbitrary one.
Arrays are (2, limits), as `Polyhedron.sides` is: side 0 is a minimum and 1 a maximum, of assets, rows and then norms.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import linprog

from scapi.arrays import Array, Flags
from scapi.errors import ScapiError
from scapi.portfolio.analysis.sampling import Transition, likely_states, mirrored_normals, sample_size
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.iteration.budget import fewest_steps
from scapi.portfolio.paths.valuation import Valued
from scapi.portfolio.policy import Policy
from scapi.problem.long_short import LongShort
from scapi.problem.polyhedron import Polyhedron, TrackingLimit

STREAM = 102  # apart from the solver's own random streams
SECONDS = 0.1
FEWEST_STEPS, FEWEST_PAIRS = 24, 8
DATES = 4  # at which each path is priced
FARTHEST = 1e3  # stationary standard deviations

TOUCHING = 1e-9  # in shares of wealth, or of the largest weight
RANK = 1e-9
TALL = 256  # rows
MOST_ENTRIES = 2 * 10**6  # of all the linear programs of one call
FAR = 1e5  # stands for infinity in them, in units of the gradient


@dataclass(frozen=True)
class PlanPrices:
    """The shadow prices of loosening each limit for the whole plan."""

    mean: Array
    standard_error: Array


def limits_today(policy: Policy) -> tuple[Flags, Array]:
    """Whether each limit binds now, and its price for as long as the state stays as it is."""
    model, x = policy.model, policy.model.start[None]
    field, binds = _choosing_field(policy, 0.0, x), binding(model.limits, policy())[0]
    return binds, np.where(binds, _prices(model, x, field, model.best_weights(x, field))[0], 0)


def binding_shares(policy: Policy) -> Array:
    """The expected share of the plan's time for which each limit binds, under the physical law."""
    count = 2 ** int(math.log2(sample_size(policy, 1, SECONDS, fewest=64, most=4096)))
    times, states = likely_states(policy.model, policy.horizon, count, dates=32)
    return binding(policy.model.limits, policy(times, states)).mean(axis=0)


def affordable_plan_prices(policy: Policy, seed: int) -> PlanPrices:
    steps = max(2 * fewest_steps(policy.model, Valued(policy.field), seed), FEWEST_STEPS)
    return plan_prices(policy, seed, 2 * sample_size(policy, 4 * steps, 2 * SECONDS, fewest=16, most=256), steps)


def plan_prices(policy: Policy, seed: int, paths: int, steps: int) -> PlanPrices:
    """The derivative of the whole plan's rate, for a limit loosened at all times.

    By the envelope theorem it is the mean price over time, with each path weighted by its utility. Under that
    weighting the factors gain the drift g, which Heun's rule adds to their exact transition. With optimal spending, a
    time counts by the share of wealth that is not yet spent.
    """
    model, random = policy.model, np.random.default_rng([STREAM, seed])
    span, count = model.horizon / steps, model.factors
    transition = Transition.over(model, span)
    response = span * transition.mean[:, count:]  # of the next state to a constant drift

    def visit(step: int, x: Array) -> tuple[Array, Array, Array]:
        if not np.abs(x).max() < FARTHEST:
            raise ScapiError("the policy is too far from the optimum for its paths to be followed")
        field = _choosing_field(policy, step * span, x)
        weights = model.best_weights(x, field)
        value = policy.field.at_time(step * span, x) if policy.blend else field
        return field, weights, model.drift(model.exposures(weights), value) @ response

    # Rounding evenly spread times to the grid gives its points the trapezoid rule's weights.
    spread = (np.arange(DATES) + (np.arange(paths)[:, None] // 2 + 0.5) / (paths // 2)) / DATES
    dates = np.rint(steps * spread)
    x, unspent, owners, kept = np.tile(model.start, (paths, 1)), np.ones((paths, 1)), [], []
    for step in range(steps + 1):
        field, weights, push = visit(step, x)
        owners.append(chosen := np.nonzero(dates == step)[0])
        kept.append((x[chosen], field[chosen], weights[chosen], unspent[chosen]))
        if step < steps:
            if model.annuity:
                spending = model.spending(np.full(paths, step * span), x, policy.field)
                unspent = unspent * np.exp(model.log_kept(step * span, (step + 1) * span, spending))[:, None]
            unguided, _ = transition.step(x, mirrored_normals(random, paths, 2 * count))
            x = unguided + (push + visit(step + 1, unguided + push)[2]) / 2
    by_path = np.argsort(np.concatenate(owners))
    visits = [np.vstack(part)[by_path].reshape(paths // 2, 2 * DATES, -1) for part in zip(*kept, strict=True)]
    return _mean_prices(model, *visits)


def _choosing_field(policy: Policy, time: float, x: Array) -> Array:
    """The field whose QP gives the policy's weights, (points, columns). For a blend of several it does so nearly.

    It need not be `policy.field`: a spender who fell back on the myopic weights keeps that only to spend by.
    """
    blend = policy.blend or Blend.of(policy.field)
    return np.tensordot(blend.shares, [field.at_time(time, x) for field in blend.fields], 1)


def _mean_prices(model: Dynamics, x: Array, field: Array, weights: Array, unspent: Array) -> PlanPrices:
    """The mean over visits (pairs of paths, visits, ...). Where limits coincide pricing is slow, and takes fewer."""
    prices = _prices(model, *(part.reshape(-1, part.shape[2]) for part in (x, field, weights)))
    if np.isnan(prices).any() and len(x) >= 2 * FEWEST_PAIRS:
        return _mean_prices(model, x[::2], field[::2], weights[::2], unspent[::2])
    pairs = (prices.reshape(*x.shape[:2], *prices.shape[1:]) * unspent[..., None]).mean(axis=1) / unspent.mean()
    return PlanPrices(pairs.mean(axis=0), pairs.std(axis=0, ddof=1) / math.sqrt(len(pairs)))


def _prices(model: Dynamics, x: Array, field: Array, weights: Array) -> Array:
    return shadow_prices(model.limits, weights, model.marginal_value(x, field, weights))


def binding(limits: Polyhedron, weights: Array) -> Flags:
    """Whether each limit is met exactly. weights: (points, assets). Returns (points, 2, limits)."""
    levels, (low, high) = limits.levels(weights), limits.sides
    near = TOUCHING * limits.scales * np.maximum(np.abs(weights).max(axis=1, keepdims=True), 1)
    return np.stack([levels <= low + near, levels >= high - near], axis=1)


def shadow_prices(limits: Polyhedron, weights: Array, gradient: Array) -> Array:
    """The gain for each unit of loosening, (points, 2, limits). NaN where finding it would take too long.

    weights and gradient: (points, assets), the QP's optimum and its objective's gradient there.
    """
    if limits.tracking:
        return _prices_under_tracking(limits, limits.tracking, weights, gradient)
    return _prices_under_gross(limits, weights, gradient) if limits.norms else _linear_prices(limits, weights, gradient)


def _prices_under_tracking(limits: Polyhedron, tracking: TrackingLimit, weights: Array, gradient: Array) -> Array:
    """The free assets give the multiplier of the tracking error, and the rest of the gradient prices the others.

    Where they leave it open, the limit is priced as the row that touches it at that point.
    """
    others, assets = replace(limits, tracking=None), weights.shape[1]
    met, multipliers, undecided = np.logical_or.reduce(binding(limits, weights), 1), np.zeros(len(weights)), []
    normals = (weights - tracking.benchmark) @ tracking.covariance / tracking.most
    for point in np.flatnonzero(met[:, -1]):
        held, free = weights[point], ~met[point, :assets]
        rows = limits.rows[met[point, assets : assets + len(limits.rows)]]
        if others.norms and met[point, -2]:  # gross exposure binds, and holds at 0 what is there
            rows, free = np.vstack([rows, np.sign(held)]), free & (np.abs(held) > TOUCHING)
        normal, spanning = normals[point, free], (rows / np.abs(rows).max(axis=1, keepdims=True, initial=RANK))[:, free]
        own = normal - np.linalg.lstsq(spanning.T, normal, RANK)[0] @ spanning
        if np.linalg.norm(own) > math.sqrt(RANK) * np.linalg.norm(normals[point]):
            multipliers[point] = max(own @ gradient[point, free] / (own @ own), 0)
        else:
            undecided.append(point)
    prices = np.pad(shadow_prices(others, weights, gradient - multipliers[:, None] * normals), ((0, 0), (0, 0), (0, 1)))
    prices[:, 1, -1] = multipliers
    for point in undecided:
        touching = replace(
            others,
            rows=np.vstack([others.rows, normals[point]]),
            row_lower=np.r_[others.row_lower, -np.inf],
            row_upper=np.r_[others.row_upper, normals[point] @ weights[point]],
        )
        found, row = shadow_prices(touching, weights[[point]], gradient[[point]])[0], assets + len(others.rows)
        prices[point] = np.column_stack([np.delete(found, row, axis=1), found[:, row]])
    return prices


def _prices_under_gross(limits: Polyhedron, weights: Array, gradient: Array) -> Array:
    """The prices on long and short parts. Every asset is split, since easing a bound of 0 lets the other sign in."""
    parts, assets = LongShort.of(limits, every_asset=True), weights.shape[1]
    sizes = np.hstack([np.maximum(weights, 0), np.minimum(weights, 0)])
    longs, shorts, rows = np.split(
        _linear_prices(parts.limits, sizes, parts.repeated(gradient)), [assets, 2 * assets], 2
    )
    own = np.where([limits.lower > 0, limits.upper >= 0], longs, shorts)
    return np.where(binding(limits, weights), np.concatenate([own, rows], axis=2), 0)


def _linear_prices(limits: Polyhedron, weights: Array, gradient: Array) -> Array:
    """`shadow_prices` without norms.

    With y the rows' multipliers and a an asset's coefficients in the rows, gradient − a·y is that asset's multiplier.
    So all that is needed is the range of each y, and of a·y for each kind of asset, over the solutions y.
    """
    assets, scales = weights.shape[1], np.abs(limits.rows).max(axis=1)
    kinds, kind_of = np.unique(limits.rows.T / scales, axis=0, return_inverse=True)
    met = binding(limits, weights)
    at_min, at_max = met[:, 0], met[:, 1]

    def by_kind(reduce: np.ufunc, values: Array | Flags) -> Array:
        order = np.argsort(kind_of)
        return reduce.reduceat(values[:, order], np.searchsorted(kind_of[order], range(len(kinds))), axis=1)

    low = by_kind(np.maximum, np.where(at_max[:, :assets], -np.inf, gradient))
    high = by_kind(np.minimum, np.where(at_min[:, :assets], np.inf, gradient))
    slack = ~(at_min | at_max)
    least, most = _ranges(
        forms=np.vstack([kinds, np.eye(len(scales))]),
        low=np.hstack([low, np.where(at_min[:, assets:], -np.inf, 0)]),
        high=np.hstack([high, np.where(at_max[:, assets:], np.inf, 0)]),
        pinned=np.hstack([by_kind(np.logical_or, slack[:, :assets]), slack[:, assets:]]).astype(bool),
    )
    lowering = np.hstack([least[:, kind_of] - gradient, -most[:, len(kinds) :] / scales])
    raising = np.hstack([gradient - most[:, kind_of], least[:, len(kinds) :] / scales])
    return np.where(met, np.maximum(np.stack([lowering, raising], axis=1), 0), 0)


def _ranges(forms: Array, low: Array, high: Array, pinned: Flags) -> tuple[Array, Array]:
    """The least and the most of each of forms @ y, over low ≤ forms @ y ≤ high. Where pinned, low = high.

    forms: (forms, rows), which ends with the identity. The rest, and the results: (points, forms).
    """
    least, most = np.zeros(low.shape), np.zeros(low.shape)
    first_row, spans = len(forms) - forms.shape[1], []
    patterns, pattern_of = np.unique(pinned, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        points, active = np.flatnonzero(pattern_of == number), forms[:, ~pattern[first_row:]]
        known = np.flatnonzero(pattern[:first_row])
        centre = low[np.ix_(points, known)] @ np.linalg.pinv(active[known], RANK).T @ active.T
        least[points] = most[points] = centre
        slopes = active @ _null_space(active[known])
        loose = np.flatnonzero((np.linalg.norm(slopes, axis=1) > RANK) & ~pattern)
        if not len(loose):
            continue
        block = np.ix_(points, loose)
        room = low[block] - centre[:, loose], high[block] - centre[:, loose]
        spans.append((block, slopes[loose], room))

    entries = sum(4 * room[0].size * slopes.size for _, slopes, room in spans if slopes.shape[1] > 1)
    for block, slopes, room in spans:
        if slopes.shape[1] == 1:
            down, up = _along_line(slopes[:, 0], *room)
        elif entries <= MOST_ENTRIES:
            down, up = _over_polytope(slopes, *room)
        else:
            down = up = np.full_like(room[0], np.nan)
        least[block] += down
        most[block] += up
    return least, most


def _null_space(matrix: Array) -> Array:
    """An orthonormal basis. A tall matrix is first cut to its triangle, as SciPy would form a square of its height."""
    return np.asarray(null_space(np.linalg.qr(matrix, mode="r") if len(matrix) > TALL else matrix, RANK))


def _along_line(slopes: Array, low: Array, high: Array) -> tuple[Array, Array]:
    ends = np.where(slopes > 0, [low, high], [high, low]) / slopes
    reach = np.array([ends[0].max(axis=1), ends[1].min(axis=1)])[:, :, None] * slopes
    return reach.min(axis=0), reach.max(axis=0)


def _over_polytope(slopes: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A small linear program for each point, form and direction, all passed to the solver as one."""
    room = np.hstack([high, -low])
    unit = np.maximum(np.where(np.isfinite(room), np.abs(room), 0).max(axis=1, keepdims=True), 1e-12)
    normals = np.vstack([slopes, -slopes])
    limits = np.repeat(room / unit + RANK, len(normals), axis=0).ravel()  # rounding must not empty the polytope
    matrix = sparse.kron(sparse.eye(len(room) * len(normals)), normals, format="csr")[np.isfinite(limits)]
    costs = np.tile(normals.ravel(), len(room))
    solution = linprog(costs, matrix, limits[np.isfinite(limits)], bounds=(-FAR, FAR))
    reached = costs * (solution.x if solution.success else np.nan)
    least, negated_most = np.hsplit(unit * reached.reshape(len(room), len(normals), -1).sum(axis=2), 2)
    return least, -negated_most
