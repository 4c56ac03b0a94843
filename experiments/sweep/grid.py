"""The judge of the other problems with one or two factors: finite differences on the HJB equation for φ.

The nodes are dense where the factors go, and thin out to a hundred deviations or more, since a poor policy's value can
be decided there. Stencils have five points and are exact for a quadratic, which φ nearly is far away. Time steps are
implicit, by the backward differentiation formula of order three with Newton's method.
"""

from functools import reduce
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline, NdBSpline, make_interp_spline
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.ndimage import maximum_filter1d

from experiments.sweep.model import Array, Model, Policy


class Resolution(NamedTuple):
    spacing: float  # of the central nodes, in half-widths of the region that the factors visit
    steps: int
    reach: float  # of the outermost nodes, in the same unit

    def refined(self, ratio: float, widening: float = 1) -> "Resolution":
        return Resolution(self.spacing / ratio, round(self.steps * ratio), self.reach * widening)


FINEST = {1: Resolution(0.01, 240, 40), 2: Resolution(0.075, 54, 15)}  # by the number of factors
REFINEMENT = {1: 3.0, 2: 1.6}  # from one level to the next
ORDER = 3
NEWTON_ITERATIONS, NEWTON_TOLERANCE = 12, 1e-8
HALVINGS = 10  # of a time step, before the march gives up


class Grids:
    """Each answer has three entries: from a fine grid, a coarser one, and a coarser one on a wider domain."""

    def __init__(self, model: Model, level: int = 0) -> None:
        factors = len(model.start)
        fine = FINEST[factors].refined(REFINEMENT[factors] ** level)
        self.model = model
        self.grids = [Grid(model, each) for each in (fine, fine.refined(0.7), fine.refined(0.64, widening=3))]

    def optimum(self, times: Array, factors: Array) -> tuple[Array, Array]:
        """The optimal rates (3,), and the actions at some points (3, points, actions)."""
        marches = [grid.march(None) for grid in self.grids]
        actions = [grid.actions(march, times, factors) for grid, march in zip(self.grids, marches, strict=True)]
        return self._rates(marches), np.array(actions)

    def rates(self, policy: Policy) -> Array:
        """The certainty equivalents of a policy: −∞ if its equation explodes, and NaN if a grid fails."""
        return self._rates([grid.march(policy) for grid in self.grids])

    def _rates(self, marches: list["March"]) -> Array:
        model, ends = self.model, np.array([march.left[-1] for march in marches])
        # A true explosion stops every grid at the same time. A numerical failure does not.
        if np.ptp(ends) < min(0.05 * ends.max(), model.horizon - ends.max()) and not model.limits.are_bounded():
            return np.full(len(ends), np.sign(model.chi) * np.inf)
        return np.array([grid.rate(march) for grid, march in zip(self.grids, marches, strict=True)])


class March(NamedTuple):
    """φ on the nodes, from the horizon back to today, or to where the steps failed."""

    left: list[float]
    values: list[Array]


class Grid:
    """The equation on one set of nodes."""

    def __init__(self, model: Model, resolution: Resolution) -> None:
        self.model, self.left = model, model.times_left(resolution.steps)
        self.axes = _axes(model, resolution)
        self.states = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, len(self.axes))
        self.slopes, bends, self.dampers = (
            [self._along(index, _stencil(axis, order)) for index, axis in enumerate(self.axes)] for order in (1, 2, 4)
        )
        self.diffusion = sum(
            model.shocks[i, j] / 2 * (bends[i] if i == j else self.slopes[i] @ self.slopes[j])
            for i, j in np.ndindex(model.shocks.shape)
        )
        entries = [sparse.coo_array(each) for each in (*self.slopes, *self.dampers, self.diffusion)]
        self.band = max(int(np.abs(each.row - each.col).max()) for each in entries)
        # Each operator's rows, values and places in LAPACK's band storage.
        self.entries = [(e.row, e.data, e.col * (3 * self.band + 1) + 2 * self.band + e.row - e.col) for e in entries]

    def march(self, policy: Policy | None) -> March:
        """Solve for the value of a policy, or for the optimal value."""
        march = March([0.0], [np.zeros(len(self.states))])
        factors, step = self.model.factors(self.states), np.inf
        for goal, planned in zip(self.left[1:], np.diff(self.left), strict=True):
            while (remaining := goal - march.left[-1]) > 0:
                count = max(np.ceil(remaining / step), 1)
                left = goal if count == 1 else march.left[-1] + remaining / count
                held = None if policy is None else policy(np.full(len(factors), self.model.horizon - left), factors)
                with np.errstate(all="ignore"):
                    value = self._step(march, left, held)
                step = remaining / count * (0.5 if value is None else 3.5 if len(march.left) == 1 else 2)
                if value is not None:
                    march.left.append(left)
                    march.values.append(value)
                if step < planned / 2**HALVINGS or len(march.left) > 4 * len(self.left):
                    return march
        return march

    def rate(self, march: March) -> float:
        if march.left[-1] < self.model.horizon:
            return np.nan
        return self.model.certainty_equivalent(float(self._spline(march.values[-1])(self.model.start)))

    def actions(self, march: March, times: Array, factors: Array) -> Array:
        """The actions (points, actions) that are greedy for a march's values."""
        model = self.model
        if march.left[-1] < model.horizon:
            return np.full((len(times), len(model.mean) + bool(model.spender)), np.nan)
        states, slopes, history = model.states(factors), np.empty_like(factors), CubicSpline(*march)
        levels = np.empty(len(times))
        for time in np.unique(times):
            value, now = self._spline(history(model.horizon - time)), times == time
            levels[now] = value(states[now])
            slopes[now] = np.column_stack([value(states[now], nu=order) for order in np.eye(len(self.axes), dtype=int)])
        return model.best(states, levels, slopes)

    def _step(self, march: March, left: float, held: Array | None) -> Array | None:
        """φ at the next time, or None if Newton's method does not converge."""
        known = np.array(march.left[-ORDER - 1 :]) - left
        value = _differences(known, 0) @ march.values[-len(known) :]
        *past, present = _differences(np.r_[known[-ORDER:], 0], 1)
        memory = np.array(past) @ march.values[-len(past) :]
        scale = np.abs(value) + 0.01 * left * (1 + np.sum(self.states**2, axis=1))
        change, drift, decay = self._change(left, value, held)
        speeds, last, is_stale = self._speeds(drift), np.inf, True
        for _ in range(NEWTON_ITERATIONS):
            if is_stale:
                factored, pivots = self._factor(present + decay, [*drift.T, *-speeds, np.ones(len(value))])
            damping = sum(speed * (damper @ value) for speed, damper in zip(speeds, self.dampers, strict=True))
            update = dgbtrs(factored, self.band, self.band, change - damping - present * value - memory, pivots)[0]
            value, size = value + update, np.abs(update / scale).max()
            if size < NEWTON_TOLERANCE:
                return value
            if not size < 2 * last:
                break
            is_stale, last = size > last / 5, size
            change, drift, decay = self._change(left, value, held)
        return None

    def _change(self, left: float, value: Array, held: Array | None) -> tuple[Array, Array, Array]:
        """The equation's right side, its derivative in ∇φ, which is a drift of the states, and minus that in φ."""
        model, slopes = self.model, np.column_stack([slope @ value for slope in self.slopes])
        actions = model.best(self.states, value, slopes) if held is None else held
        if model.spender and actions.shape[1] == len(model.mean):  # weights alone get the spending that suits them
            actions = np.column_stack([actions, model.spender.best(value)])
        growth, drift = model.growth(self.states, slopes, actions)
        gain, decay = model.spent(left, value, actions)
        return growth + gain + self.diffusion @ value, drift, decay

    def _speeds(self, drift: Array) -> Array:
        """The weights (factors, nodes) of the fourth differences, which upwind the slopes where drift dominates."""
        speeds = []
        for index, axis in enumerate(self.axes):
            speed = np.abs(drift[:, index]).reshape([len(each) for each in self.axes])
            # The neighbours count, since the drift passes through zero at a sharp ridge of φ.
            speed = maximum_filter1d(speed, 3, axis=index).swapaxes(index, -1)
            width = np.gradient(axis)
            peclet = speed * width / self.model.shocks[index, index]
            speeds.append((speed * width**3 / 12 * peclet / (1 + peclet)).swapaxes(index, -1).ravel())
        return np.array(speeds)

    def _factor(self, diagonal: Array, coefficients: list[Array]) -> tuple[Array, Array]:
        """The LU factors of Newton's matrix, given the coefficient of each operator at each node."""
        storage = np.zeros((len(self.states), 3 * self.band + 1))
        storage[:, 2 * self.band] = diagonal
        for (rows, values, places), coefficient in zip(self.entries, coefficients, strict=True):
            storage.ravel()[places] -= coefficient[rows] * values
        return dgbtrf(storage.T, self.band, self.band, overwrite_ab=True)[:2]

    def _along(self, index: int, stencil: sparse.csr_array) -> sparse.csr_array:
        parts = [stencil if other == index else sparse.eye_array(len(axis)) for other, axis in enumerate(self.axes)]
        return reduce(lambda first, second: sparse.kron(first, second, "csr"), parts)

    def _spline(self, value: Array) -> NdBSpline:
        coefficients, knots = value.reshape([len(axis) for axis in self.axes]), []
        for index, axis in enumerate(self.axes):
            spline = make_interp_spline(axis, coefficients, 5, axis=index)
            coefficients = np.moveaxis(spline.c, 0, index)
            knots.append(spline.t)
        return NdBSpline(tuple(knots), coefficients, 5)


def _axes(model: Model, resolution: Resolution) -> list[Array]:
    """The nodes of each factor, centred on where it goes between today and the horizon."""
    laws = [model.law(time) for time in model.horizon * np.linspace(0, 1, 33) ** 2]
    ends = np.array([mean + side * np.sqrt(np.abs(np.diag(spread))) for mean, spread in laws for side in (-2, 2)])
    even = np.arange(0, 10, resolution.spacing)
    stretched = even + even**3 / 8
    half = np.sinh(stretched[: np.searchsorted(stretched, np.arcsinh(resolution.reach)) + 1])
    nodes = np.r_[-half[:0:-1], half]
    return [(low + high + (high - low) * nodes) / 2 for low, high in zip(ends.min(0), ends.max(0), strict=True)]


def _stencil(axis: Array, order: int) -> sparse.csr_array:
    """The matrix of a derivative. The two nodes at each end share one parabola, so no boundary value is imposed."""
    matrix = sparse.lil_array((len(axis), len(axis)))
    for node in range(len(axis)):
        reach = 2 if 2 <= node < len(axis) - 2 else 1
        middle = min(max(node, 1), len(axis) - 2)
        if order <= 2 * reach:
            near = slice(middle - reach, middle + reach + 1)
            matrix[node, near] = _differences(axis[near] - axis[node], order)
    return matrix.tocsr()


def _differences(offsets: Array, order: int) -> Array:
    """The weights of values at some offsets that give a derivative at offset 0."""
    unit = np.abs(offsets).max()
    powers = np.vander(offsets / unit, increasing=True).T
    return np.linalg.solve(powers, np.eye(len(offsets))[order]) * factorial(order) / unit**order
